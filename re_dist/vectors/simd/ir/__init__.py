"""The intrinsics, written in the instructions of LLVM. Only the compiler imports them."""
