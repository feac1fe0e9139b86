"""Stores the deflate streams in a file unpacked, and rebuilds their exact bits (spec/deflate.md).

A *piece* is a run of a stream's blocks. Its *side data* corrects what a *method* predicts from its
*plain* data. A *group* is a stretch of a file: its pieces, and the *literal* bytes around them.
A *layer* is the groups of a whole file, and the *form* is one layer, or a layer of a layer.
"""
