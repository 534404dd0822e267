"""Bakes the light of a scene into a glTF file. Only ``gltf`` needs pygltflib."""
