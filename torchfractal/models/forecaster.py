"""The module that turns the adaptive coder's rough error and bits into a predicted PSNR and size."""

import math

import torch
from torch import Tensor, nn

FEATURES = 13

# The outputs are in dB and in the logarithm of size. Errors of these sizes count alike in a fit.
_TYPICAL_ERRORS = (0.15, 0.03)
# A fit is drawn to its starting weights as if by this many images, so that a few cannot throw it far.
_PRIOR_IMAGES = 0.02
_EARLIER_IMAGES = 30  # how many images the earlier fits count as, in ``centre`` and ``covariance``
_LEEWAY = 0.03  # a deviation that every feature is allowed besides
_STEPS, _RATE = 600, 0.1


class Forecaster(nn.Module):
    """Features ``[..., 13]`` to ``[..., 2]``: the dB to add to a rough PSNR, and the log of a size's factor.

    The buffer ``spread`` ``[2]`` holds the residuals' standard deviations. ``centre`` ``[13]`` and
    ``covariance`` ``[13, 13]`` describe the features that the module was fitted on.
    """

    spread: Tensor
    centre: Tensor
    covariance: Tensor

    def __init__(self) -> None:
        super().__init__()
        like = torch.zeros(2, FEATURES, dtype=torch.float32, device="cpu")
        self.weight, self.bias = nn.Parameter(like.clone()), nn.Parameter(like.new_zeros(2))
        self.register_buffer("spread", like.new_tensor(_TYPICAL_ERRORS))
        self.register_buffer("centre", like.new_zeros(FEATURES))
        self.register_buffer("covariance", like.new_zeros(FEATURES, FEATURES))

    def forward(self, features: Tensor) -> Tensor:
        return _linear(features.to(self.weight), self.weight, self.bias)

    def novelty(self, features: Tensor) -> float:
        """How unlike the fit ``features`` ``[13]`` are: a squared Mahalanobis distance, 1 on average."""
        offset, covariance = features.cpu().double() - self.centre.cpu(), self.covariance.cpu().double()
        covariance = covariance + torch.diag(torch.full_like(offset, _LEEWAY**2))
        return (offset * torch.linalg.solve(covariance, offset)).mean().item()

    def fit(self, features: Tensor, corrections: Tensor) -> "Forecaster":
        """Descend from the present values, on ``features`` ``[N, 13]`` and the right outputs ``[N, 2]``."""
        unit, centre = features.new_tensor(_TYPICAL_ERRORS), features.mean(0)
        with torch.no_grad():
            missing = corrections - self(features)
        with torch.inference_mode(False), torch.enable_grad():
            # The change is learned in centred features and typical errors, where one rate suits all of it.
            wanted = missing / unit
            weight, bias = (torch.zeros_like(value, requires_grad=True) for value in (self.weight, self.bias))
            optimiser = torch.optim.Adam([weight, bias])
            for step in range(_STEPS):
                optimiser.param_groups[0]["lr"] = _RATE * (1 + math.cos(math.pi * step / _STEPS))
                optimiser.zero_grad()
                change = _linear(features - centre, weight, bias)
                loss = nn.functional.huber_loss(change, wanted, reduction="sum")
                (loss + _PRIOR_IMAGES * weight.square().sum()).backward()
                optimiser.step()
        with torch.no_grad():
            self.weight.add_(weight * unit[:, None])
            self.bias.add_(_linear(-centre, weight, bias) * unit)
            # A fit on few images looks better than it is, so the last spread counts once for each weight.
            squares = (self(features) - corrections).square().sum(0) + FEATURES * self.spread.square()
            self.spread.copy_((squares / max(len(features), FEATURES)).sqrt())
            self._remember(features)
        return self

    def _remember(self, features: Tensor) -> None:
        earlier = _EARLIER_IMAGES * bool(self.covariance.any())
        centre = (features.sum(0) + earlier * self.centre) / (len(features) + earlier)
        offsets, shift = features - centre, self.centre - centre
        scatter = (offsets[:, None] * offsets[:, :, None]).sum(0)
        scatter += earlier * (self.covariance + shift * shift[:, None])
        self.centre.copy_(centre)
        self.covariance.copy_(scatter / (len(features) + earlier))

    def values(self) -> dict[str, list[float]]:
        """All of its tensors, as JSON holds them."""
        return {name: tensor.float().tolist() for name, tensor in self.state_dict().items()}

    @classmethod
    def of(cls, values: dict[str, list[float]]) -> "Forecaster":
        """Undo ``values``."""
        model = cls()
        model.load_state_dict({name: model.bias.new_tensor(value) for name, value in dict(values).items()})
        if not all(tensor.isfinite().all() for tensor in model.state_dict().values()):
            raise ValueError(
                "the learned estimator has diverged: some of its values are not finite; fit it again"
            )
        return model


def _linear(features: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Without a matmul, which autocast would round."""
    return (features[..., None, :] * weight).sum(-1) + bias
