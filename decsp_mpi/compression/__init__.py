"""Compressors and their wire formats. See docs/wire-formats.md."""

from decsp_mpi.compression.checker import CompressorReport, check_compressor
from decsp_mpi.compression.interface import CodecFacts, Compressor
from decsp_mpi.compression.options import describe_codec, make_codec, names_built_in
from decsp_mpi.compression.schemes import Quantizer, RandomK
from decsp_mpi.compression.variance import measured_variance
from decsp_mpi.kernels.interface import Codec

__all__ = [
    "Codec",
    "CodecFacts",
    "Compressor",
    "CompressorReport",
    "Quantizer",
    "RandomK",
    "check_compressor",
    "describe_codec",
    "make_codec",
    "measured_variance",
    "names_built_in",
]
