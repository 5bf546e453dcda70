"""Fitting models to a collection of images."""

from torchfractal.fitting.predictor import PredictorFit, fit_predictor
from torchfractal.fitting.quantizer import QuantizerFit, fit_quantizer

__all__ = ["PredictorFit", "QuantizerFit", "fit_predictor", "fit_quantizer"]
