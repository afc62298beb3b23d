import torch
from hypothesis import HealthCheck, settings

# Test workers run side by side, and more threads only make them wait for each other.
torch.set_num_threads(1)

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")
