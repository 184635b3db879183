"""One step of a sampled controller: its state, its inputs, its guards and the diagram at a fixed step."""
