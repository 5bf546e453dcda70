from torchfractal.io.folders import list_images


def test_images_are_found_at_any_depth_and_sorted(tmp_path):
    images = ["a.npy", "b.JPG", "c.png/d.webp", "e/f/g.tif"]
    for name in [*reversed(images), "notes.txt", "paper.pdf", "data.h5", ".h.png", ".cache/i.png"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    assert list_images(tmp_path) == [tmp_path / name for name in images]
