"""Pairing heaps that share one table of nodes, so that no heap allocates memory. A heap is identified by the
index of its root, which is NONE if it is empty."""

from mecnet.compiled import called, inlined
from mecnet.engines.fast.state import NONE, HeapNode, Table


@inlined
def _meld(nodes: Table[HeapNode], one: int, other: int) -> int:
    a, b = nodes[one], nodes[other]
    swap = (b.key < a.key) | ((b.key == a.key) & (b.order < a.order))
    top, below = (other, one) if swap else (one, other)
    child = nodes[top].child
    nodes[below].sibling, nodes[below].previous = child, top
    if child != NONE:
        nodes[child].previous = below
    nodes[top].child = below
    return top


@inlined
def push(nodes: Table[HeapNode], root: int, node: int, key: float, order: int) -> int:
    """Adds a node to a heap, and returns the new root."""
    item = nodes[node]
    item.key, item.order, item.child = key, order, NONE
    return node if root == NONE else _meld(nodes, root, node)


@inlined
def pop(nodes: Table[HeapNode], root: int) -> int:
    """Removes the root, and returns the new one. The root's children are melded in pairs, and the pairs are
    then melded into one heap."""
    child, pairs = nodes[root].child, NONE
    while child != NONE:
        pair, other = child, nodes[child].sibling
        child = NONE
        if other != NONE:
            child = nodes[other].sibling
            pair = _meld(nodes, pair, other)
        nodes[pair].sibling, pairs = pairs, pair
    if pairs == NONE:
        return NONE
    top, pairs = pairs, nodes[pairs].sibling
    while pairs != NONE:
        following = nodes[pairs].sibling
        top, pairs = _meld(nodes, top, pairs), following
    return top


@called
def remove(nodes: Table[HeapNode], root: int, node: int) -> int:
    """Removes a node from anywhere in a heap, and returns the new root."""
    below = pop(nodes, node)
    if node == root:
        return below
    item = nodes[node]
    if nodes[item.previous].child == node:
        nodes[item.previous].child = item.sibling
    else:
        nodes[item.previous].sibling = item.sibling
    if item.sibling != NONE:
        nodes[item.sibling].previous = item.previous
    return root if below == NONE else _meld(nodes, root, below)


@called
def shift(nodes: Table[HeapNode], root: int, by: float) -> None:
    """Adds `by` to the key of every node in a heap."""
    node = root
    while node != NONE:
        nodes[node].key += by
        if nodes[node].child != NONE:
            node = nodes[node].child
            continue
        while node != root and nodes[node].sibling == NONE:
            while nodes[nodes[node].previous].child != node:
                node = nodes[node].previous
            node = nodes[node].previous
        node = NONE if node == root else nodes[node].sibling
