"""Rigid registration: ICP with residual expansion, and Go-ICP around it."""
