import multiprocessing
import tarfile
import warnings
from functools import partial
from operator import attrgetter

import pytest
import torch
import webdataset
from torch.utils.data import ChainDataset, DataLoader

from tests.pictures import photo
from torchfractal import FormatError, decode, encode
from torchfractal.datasets import FractalFolder, webdataset_handler
from torchfractal.transforms import FractalCompression, RandomResizedDecode

NAMES = ["cats/a.png.frac", "cats/more/é b.FRAC", "dogs/c.frac"]


@pytest.fixture
def root(tmp_path):
    root = tmp_path / ".cache" / "data"
    codes = encode([photo(16, 24, seed=seed) for seed in range(3)])
    ignored = ["cats/.a.frac", "cats/.old/a.frac", ".trash/a.frac", "dogs/c.png", "report.jsonl"]
    for name, code in zip(NAMES + ignored, codes * 3, strict=False):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        code.save(root / name)
    return root


@pytest.fixture
def shard(root, tmp_path):
    (tmp_path / "label").write_text("7")
    with tarfile.open(tmp_path / "shard.tar", "w") as tar:
        for number, (name, field) in enumerate(zip(NAMES, ["png.frac", "FRAC", "frac"], strict=True)):
            tar.add(root / name, f"{number}.{field}")
            tar.add(tmp_path / "label", f"{number}.cls")
    return webdataset.WebDataset(str(tmp_path / "shard.tar"), shardshuffle=False)


def test_a_folder_reads_like_image_folder(root):
    dataset = FractalFolder(root, torch.Tensor.float, str, scale=0.5)
    assert dataset.classes == ["cats", "dogs"] and dataset.class_to_idx == {"cats": 0, "dogs": 1}
    assert [path for path, _ in dataset.samples] == [str(root / name) for name in NAMES]
    assert dataset.targets == [0, 0, 1]
    image, target = dataset[2]
    assert torch.equal(image, decode(root / NAMES[2], 0.5).float()) and target == "1"


def test_errors_name_their_cause(root):
    (root / NAMES[0]).write_bytes((root / NAMES[0]).read_bytes()[:-1])
    with pytest.raises(FormatError, match=r"a\.png\.frac"):
        FractalFolder(root)[0]
    with pytest.raises(ValueError, match="scale"):
        FractalFolder(root, scale=0)
    with pytest.raises(FileNotFoundError, match="no class folders"):
        FractalFolder(root / "dogs")
    (root / "owls").mkdir()
    with pytest.raises(FileNotFoundError, match=r"no \.frac files for owls"):
        FractalFolder(root)
    assert len(FractalFolder(root, allow_empty=True).classes) == 3


def test_a_decoder_takes_the_place_of_decode(root, shard):
    shape = attrgetter("shape")
    assert FractalFolder(root, list, decoder=shape)[0] == ([3, 16, 24], 0)
    assert next(iter(shard.decode(webdataset_handler(decoder=shape))))["png.frac"] == (3, 16, 24)
    with pytest.raises(ValueError, match="either scale or decoder"):
        FractalFolder(root, scale=0.5, decoder=shape)
    with pytest.raises(TypeError, match="decoder must"):
        webdataset_handler(decoder=RandomResizedDecode)


@pytest.mark.slow
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_workers_draw_their_crops_from_the_loaders_seed(root, context):
    if context not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this platform cannot {context}")
    folder, generator = FractalFolder(root, decoder=RandomResizedDecode(8)), torch.Generator().manual_seed(1)
    loader = DataLoader(folder, 3, num_workers=1, multiprocessing_context=context, generator=generator)
    ((images, _),) = loader
    torch.manual_seed(torch.empty((), dtype=torch.int64).random_(generator=generator.manual_seed(1)).item())
    assert torch.equal(images, torch.stack([folder[number][0] for number in range(3)]))


def test_the_handler_takes_only_its_own_fields(root, shard):
    samples = list(shard.decode(webdataset_handler(scale=0.5)))
    for sample, name, field in zip(samples, NAMES, ["png.frac", "frac", "frac"], strict=True):
        assert torch.equal(sample[field], decode(root / name, 0.5)) and sample["cls"] == 7
    assert webdataset_handler()(".notfrac", b"") is None


@pytest.mark.slow
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_workers_after_threaded_work_in_the_parent(root, shard, context):
    if context not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this platform cannot {context}")
    folder = FractalFolder(root, FractalCompression(40))
    # One pipeline holds all three adapters, so that a single worker has to start.
    both = ChainDataset(
        [
            webdataset.DataPipeline(partial(iter, folder)),
            shard.decode(webdataset_handler()).to_tuple("png.frac;frac", "cls"),
        ]
    )
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        torch.rand(512, 512).exp().mm(torch.rand(512, 64))
        expected = [image for image, _ in folder] + decode([root / name for name in NAMES])
        loader = DataLoader(both, None, num_workers=1, multiprocessing_context=context, timeout=120)
        assert torch.equal(torch.stack([image for image, _ in loader]), torch.stack(expected))
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize(
    "decoder", [None, RandomResizedDecode(8), partial(decode, size=(8, 8))], ids=["none", "ours", "own"]
)
def test_a_mode_makes_every_file_stack(tmp_path, decoder):
    (tmp_path / "things").mkdir()
    images = [photo(8, 8, channels) for channels in (1, 2, 3, 4)] + [
        (photo(8, 8, 1).int() * 257).to(torch.uint16)
    ]
    for number, code in enumerate(encode(images)):
        code.save(tmp_path / f"things/{number}.frac")
    ((batch, _),) = DataLoader(FractalFolder(tmp_path, decoder=decoder, mode="RGB"), 5)
    assert (batch.shape, batch.dtype) == ((5, 3, 8, 8), torch.uint8)
    assert getattr(decoder, "mode", None) is None


@pytest.mark.parametrize("other", ["mask.frac", "mask.png"])
def test_the_handler_warns_of_a_crop_for_each_field(other):
    handler, data = webdataset_handler(decoder=RandomResizedDecode(8)), encode(photo()).to_bytes()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for field in ("jpg.frac", "png.frac", "jpg.frac"):  # Three samples of one image each.
            handler(".cls", b"3"), handler(f".{field}", data)
    with pytest.warns(UserWarning, match="do not get the same crop"):
        handler(f".{other}", data if other.endswith("frac") else b"\x89PNG\r\n")
