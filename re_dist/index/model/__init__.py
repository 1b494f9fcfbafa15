"""What an index learns: its transforms, its coarse quantiser, its codec and its refinement."""
