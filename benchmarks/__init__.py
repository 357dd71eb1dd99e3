"""Benchmarks of sylvcli, and the methods that it is compared with.

"The paper" is Satake, Fukaya, Sogabe and Zhang, "Factorized Krylov subspace methods for solving
large Sylvester equations". Numbers of algorithms and examples refer to it.
"""
