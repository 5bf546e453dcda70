import torch

from experiments.baselines import codebooks
from tests.pictures import photo
from torchfractal import decode, encode, methods, psnr
from torchfractal.methods.julia.dictionary import julia_dictionary


def test_whole_queues_give_the_real_file_and_short_ones_less(grey):
    whole = codebooks.dictionary_coded(grey, julia_dictionary())
    short = codebooks.dictionary_coded(grey, codebooks.shortened(julia_dictionary(), 1))
    assert torch.equal(whole, decode(encode(grey, "julia")))
    assert psnr(grey, short) < psnr(grey, whole)


def test_lbg_learns_its_training_image(grey):
    other = photo(48, 64, 1, seed=5)
    native, foreign = (codebooks.vector_quantized(grey, codebooks.lbg_codebook([x])) for x in (grey, other))
    assert psnr(grey, native) > psnr(grey, foreign) + 3


def test_mutual_coding_with_a_copy_is_plain_coding(grey):
    method = methods.Jacquin(block=4, step=4)
    plain = decode(encode(grey, method))
    assert psnr(plain, codebooks.mutually_coded(grey, grey, method)) > 50
    mutual = codebooks.mutually_coded(grey, photo(48, 64, 1, seed=5), method)
    assert not torch.equal(mutual, plain)
    assert psnr(grey, mutual) > psnr(grey, plain) - 4
