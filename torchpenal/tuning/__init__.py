"""How `ExactDiffusion` measures its steps. Only this part of it reduces over the whole network."""
