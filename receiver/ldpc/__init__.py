"""The LDPC code of 5G NR at rate 1/2, for messages of any length."""

from receiver.ldpc.code import Code, Decoded

__all__ = ["Code", "Decoded"]
