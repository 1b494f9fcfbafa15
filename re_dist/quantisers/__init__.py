"""Training jobs: settings in, a model out. They join the problems to the engine."""
