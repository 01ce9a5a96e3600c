"""A sparse Hessian from a few products, given where its entries are."""

from .pattern import SparsityPattern

__all__ = ["SparsityPattern"]
