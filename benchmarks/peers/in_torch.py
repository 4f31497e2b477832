"""The X-Net and CAE steps in PyTorch. Images are [N, C, H, W]."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.peers.problem import SLOPE, Problem, Trainer

VERSION = str(torch.__version__)


class Network(nn.Module):
    def __init__(self, layers: list[tuple[np.ndarray, np.ndarray]], dropout: float, pooled: bool) -> None:
        super().__init__()
        self.convs = nn.ModuleList(nn.Conv2d(*kernel.shape[2:], 3, padding=1) for kernel, _ in layers)
        self.activate = nn.Sequential(nn.LeakyReLU(SLOPE, inplace=True), nn.Dropout(dropout))
        self.pooled = pooled
        for conv, (kernel, bias) in zip(self.convs, layers, strict=True):
            conv.load_state_dict({"weight": torch.tensor(kernel).permute(3, 2, 0, 1), "bias": torch.tensor(bias)})

    def forward(self, x: Tensor) -> Tensor:
        if self.pooled:
            fine = self.activate(self.convs[0](x))
            coarse = self.activate(self.convs[1](functional.max_pool2d(fine, 2)))
            x = torch.cat([fine, functional.interpolate(coarse, scale_factor=2)], dim=1)
        else:
            for conv in self.convs[:-1]:
                x = self.activate(conv(x))
        return torch.tanh(self.convs[-1](x))


def distance(a: Tensor, b: Tensor, weight: Tensor | float = 1.0) -> Tensor:
    return (weight * (a - b).square().sum(dim=1)).mean()


def xnet_terms(nets: nn.ModuleDict, x: Tensor, y: Tensor, weight: Tensor, crop: int) -> dict[str, Tensor]:
    x_hat, y_hat = nets["to_before"](y), nets["to_after"](x)
    return {
        "translation": distance(x, x_hat, weight) + distance(y, y_hat, weight),
        "cycle": distance(x, nets["to_before"](y_hat)) + distance(y, nets["to_after"](x_hat)),
        "weight_decay": sum(conv.weight.square().sum() for net in nets.values() for conv in net.convs),
    }


def affinity(pixels: Tensor) -> Tensor:
    distances = torch.cdist(pixels, pixels)
    farthest = distances.topk(pixels.shape[1] // 4 + 1, sorted=False).values
    return torch.exp(-((distances / farthest.amin(dim=2).mean(dim=1)[:, None, None]) ** 2))


def alignment(x: Tensor, y: Tensor, code_x: Tensor, code_y: Tensor, crop: int) -> Tensor:
    inner = slice((x.shape[2] - crop) // 2, (x.shape[2] + crop) // 2)
    x, y, code_x, code_y = (image[..., inner, inner].flatten(2).mT for image in (x, y, code_x, code_y))
    crossmodal = torch.cdist(affinity(x), affinity(y))
    similarity = 1 - (crossmodal - crossmodal.min()) / (crossmodal.max() - crossmodal.min())
    return (0.5 + code_x @ code_y.mT / (2 * code_x.shape[2]) - similarity).square().mean()


def cae_terms(nets: nn.ModuleDict, x: Tensor, y: Tensor, weight: Tensor, crop: int) -> dict[str, Tensor]:
    encode_x, encode_y = nets["before_encoder"], nets["after_encoder"]
    decode_x, decode_y = nets["before_decoder"], nets["after_decoder"]
    code_x, code_y = encode_x(x), encode_y(y)
    x_hat, y_hat = decode_x(code_y), decode_y(code_x)
    return {
        "reconstruction": distance(x, decode_x(code_x)) + distance(y, decode_y(code_y)),
        "translation": distance(x, x_hat, weight) + distance(y, y_hat, weight),
        "cycle": distance(x, decode_x(encode_y(y_hat))) + distance(y, decode_y(encode_x(x_hat))),
        "alignment": alignment(x, y, code_x, code_y, crop),
    }


def trainer(problem: Problem, setting: str) -> Trainer:
    device = "cuda" if torch.cuda.is_available() else "cpu"
    layout = torch.channels_last if "channels last" in setting else torch.contiguous_format
    nets = nn.ModuleDict(
        {name: Network(layers, problem.dropout, name.endswith("encoder")) for name, layers in problem.layers.items()}
    ).to(device, memory_format=layout)
    x, y = (
        torch.tensor(image, device=device).permute(0, 3, 1, 2).contiguous(memory_format=layout)
        for image in (problem.before, problem.after)
    )
    weight = torch.tensor(problem.no_change_weight, device=device)
    terms = {"xnet": xnet_terms, "cae": cae_terms}[problem.method]
    optimizer = torch.optim.Adam(nets.parameters(), problem.learning_rate, fused=True)

    @torch.compile(disable="compiled" not in setting)
    def loss() -> Tensor:
        return sum(problem.loss_weights[name] * term for name, term in terms(nets, x, y, weight, problem.crop).items())

    def step() -> float:
        optimizer.zero_grad()
        (value := loss()).backward()
        optimizer.step()
        return value.item()

    def gradient() -> tuple[float, np.ndarray]:
        parts = torch.autograd.grad(value := loss(), list(nets.parameters()))
        flat = torch.cat([(part.permute(2, 3, 1, 0) if part.ndim == 4 else part).flatten() for part in parts])
        return value.item(), flat.cpu().numpy()

    return Trainer(step, gradient)
