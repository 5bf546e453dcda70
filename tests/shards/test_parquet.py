import io
import json
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from experiments.masks import regions
from tests.pictures import photo
from tests.shards.test_tar import FLAGS, jpeg, report
from torchfractal import FractalCode, encode, read_image
from torchfractal.io.pillow import saved, to_pil
from torchfractal.shards import parquet

FILE = pa.struct([("bytes", pa.binary()), ("path", pa.string())])
MASK = saved(to_pil(regions(32, 48) * 20), "PNG")


def cell(data, path=None):
    return {"bytes": data, "path": path}


def table():
    """Five rows as Hugging Face writes them."""
    image, value = {"_type": "Image"}, {"_type": "Value"}
    columns = {
        "image": (
            image,
            FILE,
            [cell(jpeg(), "a.jpg"), None, cell(None, "/far/b.jpg"), cell(jpeg(1)), cell(jpeg(2))],
        ),
        "annotation": (image, FILE, [cell(MASK, "a.png")] * 4 + [None]),
        "views": ([image], pa.list_(FILE), [[], None, [cell(jpeg(3)), None], [cell(jpeg(4))], []]),
        "sound": ({"_type": "Audio"}, FILE, [cell(b"RIFF", "a.wav")] * 5),
        "thumbnail": (value, pa.binary(), [jpeg()] * 5),
        "label": ({"_type": "ClassLabel", "names": ["x", "y"]}, pa.int64(), [0, 1, None, -1, 1]),
        "kind": (value, pa.dictionary(pa.int32(), pa.string()), ["a", "b", "a", None, "b"]),
        "time": (value, pa.timestamp("ns", "UTC"), [1, 2, 3, 4, None]),
    }
    features = {name: feature for name, (feature, _, _) in columns.items()}
    arrays = {name: pa.array(values, kind) for name, (_, kind, values) in columns.items()}
    return pa.table(
        arrays, metadata={"huggingface": json.dumps({"info": {"features": features}}), "note": "kept"}
    )


def write(path, table, **options):
    Path(path).parent.mkdir(exist_ok=True)
    with pq.ParquetWriter(path, table.schema, **options) as writer:
        writer.write_table(table, row_group_size=3)
        writer.add_key_value_metadata({"later": "kept too"})


def coded(data):
    return encode(data, effort=1).to_bytes()


@pytest.mark.parametrize(
    "options", [{"compression": "zstd"}, {"compression": "none", "use_compliant_nested_type": False}]
)
def test_only_images_are_replaced(run, options):
    write("in/0.parquet", table(), **options)
    assert run(f"encode in -o out {FLAGS} --labels annotation").status == 0
    before, after = pq.ParquetFile("in/0.parquet"), pq.ParquetFile("out/0.parquet")
    assert after.schema_arrow.equals(before.schema_arrow, check_metadata=True) and after.schema.equals(
        before.schema
    )
    assert after.metadata.metadata[b"later"] == b"kept too"
    groups = [after.metadata.row_group(number) for number in range(after.num_row_groups)]
    assert [group.num_rows for group in groups] == [3, 2]
    assert groups[0].column(0).compression == before.metadata.row_group(0).column(0).compression

    found, images = after.read(), ["image", "annotation", "views"]
    assert found.drop_columns(images).equals(before.read().drop_columns(images))
    assert found["image"].to_pylist() == [
        cell(coded(jpeg()), "a.jpg"),
        None,
        cell(None, "/far/b.jpg"),
        cell(coded(jpeg(1))),
        cell(coded(jpeg(2))),
    ]
    assert found["views"].to_pylist() == [[], None, [cell(coded(jpeg(3))), None], [cell(coded(jpeg(4)))], []]
    assert FractalCode(found["annotation"][0]["bytes"].as_py()).labels

    assert run("decode out -o back --format jpeg -j 1").status == 0
    back = pq.read_table("back/0.parquet", columns=images).to_pydict()
    assert back["image"][0]["path"] == "a.jpg" and back["image"][3]["bytes"].startswith(b"\xff\xd8")
    assert torch.equal(read_image(io.BytesIO(back["annotation"][0]["bytes"])), regions(32, 48) * 20)


def test_without_notes_images_are_told_by_their_bytes(run):
    blobs = pa.array([jpeg(), b"an embedding", None], pa.large_binary())
    write("in/plain.parquet", pa.table({"jpg": blobs}))
    write("in/structs.parquet", pa.table({"image": pa.array([cell(jpeg())] * 3, FILE), "other": blobs}))
    write("in/no rows.parquet", table().slice(0, 0))
    status, _, err = run(f"encode in -o out {FLAGS}")
    assert status == 0 and "no rows.parquet holds no images" in err
    assert pq.read_table("out/plain.parquet")["jpg"].to_pylist() == [coded(jpeg()), b"an embedding", None]
    assert pq.read_table("out/structs.parquet").to_pydict() == {
        "image": [cell(coded(jpeg()))] * 3,
        "other": blobs.to_pylist(),
    }


def test_a_damaged_image_is_kept_and_a_damaged_file_leaves_nothing(run):
    write(
        "in/0.parquet", table().set_column(0, "image", pa.array([cell(jpeg())] * 4 + [cell(b"noise")], FILE))
    )
    Path("in/1.parquet").write_bytes(Path("in/0.parquet").read_bytes()[:-20])
    write("in/2.parquet", table(), write_page_checksum=True, compression="none")
    Path("in/2.parquet").write_bytes(Path("in/2.parquet").read_bytes().replace(b"JFIF", b"JFIX", 1))
    assert run(f"encode in -o out {FLAGS} --labels annotation").status == 1
    assert pq.read_table("out/0.parquet")["image"][4].as_py() == cell(b"noise")
    first, *others = report()
    assert [member["source"] for member in first["members"]] == ["image/4"]
    assert (
        all("as a parquet file" in line["error"] for line in others) and len(list(Path("out").iterdir())) == 2
    )


def test_what_lies_beside_an_image_keeps_its_values(run):
    time, kind = (
        pa.array([123456789, 5], pa.time64("ns")),
        pa.DictionaryArray.from_arrays([2, 0], ["z", "unused", "a"]),
    )
    columns = {
        "image": pa.StructArray.from_arrays([pa.array([jpeg()] * 2), time, kind], ["bytes", "time", "kind"]),
        "by name": pa.array([[("left", cell(jpeg()))], None], pa.map_(pa.string(), FILE)),
        "pair": pa.array([[cell(jpeg()), None], [None, cell(jpeg())]], pa.list_(FILE, 2)),
    }
    write("a.parquet", pa.table(columns))
    assert "5 images converted" in run(f"encode a.parquet -o b.parquet {FLAGS}").out
    before, after = (pq.read_table(f"{name}.parquet") for name in "ab")
    assert after.flatten().select(["image.time", "image.kind"]) == before.flatten().select(
        ["image.time", "image.kind"]
    )
    assert after["by name"].to_pylist() == [[("left", cell(coded(jpeg())))], None]
    assert after["pair"][1].as_py() == [None, cell(coded(jpeg()))]


@pytest.mark.parametrize(("unit", "time"), [("us", 253402214400000000), ("ns", 123456789)])
def test_old_timestamps_keep_their_values(run, unit, time):
    table = pa.table({"image": [jpeg()], "time": pa.array([time], pa.timestamp(unit))})
    write("a.parquet", table, use_deprecated_int96_timestamps=True, store_schema=False)
    assert run(f"encode a.parquet -o b.parquet {FLAGS}").status == 0
    assert pq.read_table("b.parquet", coerce_int96_timestamp_unit=unit)["time"] == table["time"]


def test_a_large_row_group_is_split(run, monkeypatch):
    monkeypatch.setattr(parquet, "_BATCH_BYTES", 1)
    monkeypatch.setattr(parquet, "_GROUP_BYTES", 1)
    images = [saved(to_pil(photo(16, 16, seed=seed)), "PNG") for seed in range(5)]
    write("a.parquet", pa.table({"image": images}))
    run(f"encode a.parquet -o b.parquet {FLAGS}")
    assert pq.ParquetFile("b.parquet").num_row_groups == 5
    assert pq.read_table("b.parquet")["image"].to_pylist() == list(map(coded, images))


def test_a_missing_pyarrow_is_named(run, monkeypatch):
    write("a.parquet", table())
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    monkeypatch.delitem(sys.modules, parquet.__name__)
    status, _, err = run(f"encode a.parquet {FLAGS}")
    assert status == 1 and "pip install pyarrow" in err and not Path("a.frac.parquet").exists()
