import gc
import gzip
import io
import json
import tarfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import webdataset

from experiments.masks import regions
from tests.pictures import photo
from torchfractal import FractalCode, decode, encode, read_image
from torchfractal.io.pillow import saved, to_pil
from torchfractal.shards import tar
from torchfractal.transforms import RandomResizedDecode

FLAGS = "--effort 1 -j 1"
LONG = "déjà/" + "x" * 120


def jpeg(seed=0):
    return saved(to_pil(photo(32, 48, seed=seed)), "JPEG", quality=95)


def sample(key, seed=0):
    mask = saved(to_pil(regions(32, 48, seed=seed) * 20), "PNG")
    return {
        f"{key}.jpg": jpeg(seed),
        f"{key}.mask.png": mask,
        f"{key}.cls": b"3",
        f"{key}.box.npy": b"\x93NUMPY",
    }


def write(path, members, form=tarfile.PAX_FORMAT):
    """Each member is its bytes, or a type and the name that it links to."""
    Path(path).parent.mkdir(exist_ok=True)
    with tarfile.open(path, "w", format=form, pax_headers={"comment": "a note"}) as archive:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            info.mtime, info.mode, info.uname = 1234567, 0o640, "someone"
            if isinstance(data, bytes):
                info.size = len(data)
            else:
                info.type, info.linkname = data
            archive.addfile(info, io.BytesIO(data) if isinstance(data, bytes) else None)


def read(path):
    with tarfile.open(path) as archive:
        assert {(info.mtime, info.mode, info.uname) for info in archive} == {(1234567, 0o640, "someone")}
        return {
            info.name: archive.extractfile(info).read() if info.isreg() else (info.type, info.linkname)
            for info in archive
        }


def report(folder="out"):
    return [json.loads(line) for line in Path(folder, "encode-report.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("form", [tarfile.PAX_FORMAT, tarfile.GNU_FORMAT])
def test_only_images_are_replaced_and_the_way_back_restores_their_names(run, form):
    members = (
        {"déjà": (tarfile.DIRTYPE, "")} | sample(LONG) | sample("b", 1) | {"._b.jpg": b"macOS", "empty": b""}
    )
    write("in/0.tar", members, form)
    assert run(f"encode in -o out {FLAGS} --labels *.mask.png").status == 0
    coded = read("out/0.tar")
    is_image = [name.endswith(("jpg", "png")) and name != "._b.jpg" for name in members]
    assert list(coded) == [
        name + ".frac" * converted for name, converted in zip(members, is_image, strict=True)
    ]
    assert all(data == members[name] for name, data in coded.items() if name in members)
    assert coded["b.jpg.frac"] == encode(members["b.jpg"], effort=1).to_bytes()
    assert FractalCode(coded["b.mask.png.frac"]).labels
    with tarfile.open("in/0.tar") as before, tarfile.open("out/0.tar") as after:
        assert after.pax_headers == before.pax_headers

    assert run("decode out -o back --format jpeg -j 1").status == 0
    back = read("back/0.tar")
    assert list(back) == list(members) and back["b.jpg"].startswith(b"\xff\xd8")
    assert torch.equal(*(read_image(io.BytesIO(each["b.mask.png"])) for each in (back, members)))


@pytest.mark.slow
def test_two_workers_share_one_shard_and_write_the_same(run):
    write("a.tar", {name: data for seed in range(12) for name, data in sample(seed, seed).items()})
    assert run(f"encode a.tar -o one.tar {FLAGS} --labels *.png").status == 0
    assert (
        "24 images converted, 12 images kept exactly"
        in run("encode a.tar --effort 1 -j 2 --labels *.png").out
    )
    assert Path("a.frac.tar").read_bytes() == Path("one.tar").read_bytes()


def test_it_feeds_a_loader_with_one_crop_for_image_and_mask(run):
    image = saved(to_pil((regions(32, 48) * 20).expand(3, -1, -1)), "PNG")
    write("in/0.tar", {"a.png": image, "a.mask.png": sample("a")["a.mask.png"], "a.cls": b"3"})
    run(f"encode in -o out {FLAGS} --labels *.mask.png --quality 95")
    dataset = webdataset.WebDataset("out/0.tar", shardshuffle=False).decode()
    (found,) = dataset.map(RandomResizedDecode(24, interpolation="nearest"))
    assert found["cls"] == 3 and (found["png.frac"].int() - found["mask.png.frac"]).abs().max() <= 5


def test_kept_names_are_read_through_pillow_and_decoded(run):
    write("in/0.tar", {"a.jpg": jpeg()})
    run(f"encode in -o out {FLAGS} --keep-names")
    (found,) = webdataset.WebDataset("out/0.tar", shardshuffle=False).decode("torchrgb8")
    assert torch.equal(found["jpg"], decode(read("out/0.tar")["a.jpg"]))
    run("decode out/0.tar -o back/ -j 1")
    assert list(read("back/0.tar")) == ["a.jpg.png"]


def test_a_damaged_image_is_reported_and_kept(run):
    write("in/0.tar", {"a.jpg": jpeg()[:-40], "b.jpg": jpeg(), "c.jpg": jpeg(), "c.jpg.frac": b"taken"})
    status, out, err = run(f"encode in -o out {FLAGS} --short-side 16")
    assert status == 1 and "0.tar: cannot read a.jpg" in err and "2 images in shards failed" in out
    assert list(read("out/0.tar")) == ["a.jpg", "b.jpg.frac", "c.jpg", "c.jpg.frac"]
    assert read("out/0.tar")["a.jpg"] == jpeg()[:-40]

    status, out, _ = run(f"encode in -o out {FLAGS} --short-side 16")
    assert status == 1 and "1 skipped" in out
    first, second, third = report()[0]["members"]
    assert "truncated" in first["error"] and "another member" in third["error"]
    assert second == {"source": "b.jpg", "source_size": [32, 48]}
    run(f"encode in -o out {FLAGS} --short-side 16 --allow-truncated")
    assert "a.jpg.frac" in read("out/0.tar")


@pytest.mark.parametrize(
    "damage",
    [
        lambda data, at: data[: at + 700],
        lambda data, at: data[: at + 100],
        lambda data, at: data[:at],
        lambda data, at: data[:at] + b"?" + data[at + 1 :],
        lambda data, at: data[:at] + bytes(512) + data[at + 512 :],
        lambda data, at: data + data,
        lambda data, at: b"",
        lambda data, at: gzip.compress(data),
    ],
    ids=["in data", "in a header", "between members", "checksum", "zeros", "joined", "empty", "gzip"],
)
def test_a_damaged_shard_is_reported_and_leaves_no_output(run, damage):
    for name in ("bad", "good"):
        write(f"in/{name}.tar", {"a.jpg": jpeg(), "b.jpg": jpeg(1)})
    with tarfile.open("in/bad.tar") as archive:
        second = archive.getmembers()[1].offset
    Path("in/bad.tar").write_bytes(damage(Path("in/bad.tar").read_bytes(), second))
    status, _, err = run(f"encode in -o out {FLAGS}")
    assert status == 1 and "bad.tar" in err
    assert [line["status"] for line in report()] == ["failed", "done"]
    assert {path.name for path in Path("out").iterdir()} == {"good.tar", "encode-report.jsonl"}


def test_each_glob_must_match_and_an_array_can_be_labels(run):
    np.save(array := io.BytesIO(), regions(32, 48)[0].long().numpy())
    instances = (torch.arange(192).view(1, 12, 16) + 1).byte().repeat_interleave(8, 1).repeat_interleave(8, 2)
    write(
        "in/0.tar",
        {"a.jpg": jpeg(), "a.sem.npy": array.getvalue(), "a.inst.png": saved(to_pil(instances), "PNG")},
    )
    err = run(f"encode in -o out {FLAGS} --short-side 20 --labels *.sem.npy --labels *.instance.png").err
    assert (
        err.count("matches no image") == 1 and "*.instance.png matches" in err and "looks like a mask" in err
    )
    assert FractalCode(read("out/0.tar")["a.sem.npy.frac"]).labels


def test_a_member_with_an_ambiguous_extension_is_taken_by_its_contents(run):
    others = {"a.pcd": b"# .PCD v0.7\n", "b.rgb": bytes(48)}
    write("in/0.tar", {"a.rgb": jpeg()} | others)
    assert run(f"encode in -o out {FLAGS}").status == 0
    members = read("out/0.tar")
    assert members.pop("a.rgb.frac").startswith(b"FRAC") and members == others


def test_predict_reads_shards(run):
    write("in/0.tar", {"a.jpg": jpeg(), "a.cls": b"1"})
    line, total = run("predict in").out.splitlines()
    assert line.startswith(f"{Path('in/0.tar')}/a.jpg: ") and f"of the sources' {len(jpeg()):,}" in total


def test_a_members_name_is_never_a_path(run, tmp_path):
    names = ["../up.jpg", f"{tmp_path}/absolute.jpg", "a/../../b.jpg"]
    write("in/0.tar", dict.fromkeys(names, jpeg()) | {"link.jpg": (tarfile.SYMTYPE, "../photo.png")})
    assert run(f"encode in -o out {FLAGS}").status == run("decode out -o back -j 1").status == 0
    assert list(read("out/0.tar")) == [*(f"{name}.frac" for name in names), "link.jpg"]
    assert not [path for path in tmp_path.rglob("*") if ".jpg" in path.name]


def test_links_follow_their_targets(run):
    links = {"d/b.jpg": (tarfile.LNKTYPE, "d/a.jpg"), "e/cover": (tarfile.SYMTYPE, "../d/a.jpg")}
    write("in/0.tar", members := {"d/a.jpg": jpeg()} | links)
    run(f"encode in -o out {FLAGS}")
    assert list(read("out/0.tar").items())[1:] == [
        ("d/b.jpg.frac", (tarfile.LNKTYPE, "d/a.jpg.frac")),
        ("e/cover", (tarfile.SYMTYPE, "../d/a.jpg.frac")),
    ]
    run("decode out -o back --format jpeg -j 1")
    assert list(read("back/0.tar").items())[1:] == list(members.items())[1:]


def test_a_shard_is_never_replaced_unasked(run, refused):
    write("in/0.tar", {"a.jpg": jpeg()})
    write("other/0.tar", {"b.jpg": jpeg(1), "b.cls": b"1"})
    assert "is the input" in refused("encode in/0.tar -o in -f")
    assert "replace the inputs" in refused("encode in -o in -f")
    assert "gives another" in refused("encode in/0.tar -o 0.parquet", status=2)
    assert (
        run(f"encode in/0.tar -o out {FLAGS}").status
        == run(f"encode in/0.tar -o out {FLAGS} --quality 9").status
        == 0
    )
    assert "--force" in refused(f"encode other/0.tar -o out {FLAGS}")


def test_ranks_share_out_the_shards_of_each_format(run, monkeypatch):
    for number in range(4):
        write(f"in/{number}.tar", {"a.jpg": jpeg()})
        Path(f"in/{number}.txt").touch()
    for rank in "01":
        for name, value in {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": "2"}.items():
            monkeypatch.setenv(name, value)
        assert run(f"encode in -o out {FLAGS}").out.startswith("2 done")
    assert len(list(Path("out").glob("*.tar"))) == 4


def test_nothing_is_kept_of_the_members_that_have_passed():
    def count_headers(member):
        if member.name in ("0.jpg", "299.jpg"):
            gc.collect()
            counts.append(sum(type(thing) is tarfile.TarInfo for thing in gc.get_objects()))
        return member.name + ".frac", member.read()

    write("a.tar", {f"{number}.jpg": b"x" for number in range(300)})
    counts = []
    tar.rewrite(Path("a.tar"), Path("out.tar"), lambda _: True, partial(map, count_headers))
    assert 0 < counts[1] < counts[0] + 10
