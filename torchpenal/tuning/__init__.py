"""How the methods measure their steps. Only this part of them reduces over the whole network."""
