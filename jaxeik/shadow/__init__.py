"""The solved shadow between the mesh's nodes: its map, the map's inverse and its residual."""
