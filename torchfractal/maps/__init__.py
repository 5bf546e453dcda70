"""The one decoder: a system of block maps, its iteration at any scale, and its gradients."""
