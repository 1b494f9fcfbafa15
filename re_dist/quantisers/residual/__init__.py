"""Additive quantisation, in which a row is the sum of one codeword from each codebook."""
