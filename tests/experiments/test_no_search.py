from experiments.baselines import no_search
from torchfractal import psnr
from torchfractal.ops.blocks import range_blocks


def test_it_stores_no_positions_and_beats_block_means(grey):
    data = no_search.encode(grey, 4, 5)
    assert len(data) == 4 + 12 * 16 * 13 // 8
    means = range_blocks(grey.float(), 4).mean((-2, -1)).round().byte()
    flat = means.repeat_interleave(4, 1).repeat_interleave(4, 2)
    assert psnr(grey, no_search.decode(data)) > psnr(grey, flat) + 1
