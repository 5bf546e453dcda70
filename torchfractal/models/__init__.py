"""The modules that gradient descent fits, and the files that store them."""

from torchfractal.models.files import load_model, save_model

__all__ = ["load_model", "save_model"]
