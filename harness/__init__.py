"""Inputs, servers and checks that the tests and the benchmarks both use."""
