"""A hash table in Dr.Jit's memory, from 64-bit keys to four numbers."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.replay import own_copy

EMPTY = 0
FULLEST = 0.6


@dataclass
class Table:
    keys: mi.UInt64
    values: mi.Float
    mask: mi.UInt32  # the number of slots, less one

    @staticmethod
    def of(keys: np.ndarray, values: np.ndarray, room: int = 0) -> Table:
        """A table of ``keys`` (N) and ``values`` (N, 4), with room for ``room`` more."""
        slots = 2 ** int((len(keys) + room + 16) / FULLEST).bit_length()
        table = Table(
            dr.zeros(mi.UInt64, slots), dr.zeros(mi.Float, 4 * slots), mi.UInt32(slots - 1)
        )
        dr.make_opaque(table)
        # Padded, since an array of one entry would make another kernel.
        key = own_copy(np.pad(keys, (0, 2)), mi.UInt64)
        flat = own_copy(np.pad(np.float32(values).ravel(), (0, 8)))
        table.add(key, dr.unravel(mi.Vector4f, flat), key != EMPTY)
        dr.eval(table)
        return table

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        keys = np.asarray(self.keys)
        used = np.flatnonzero(keys)
        return keys[used].astype(np.int64), np.asarray(self.values).reshape(-1, 4)[used]

    def with_room(self, room: int) -> Table:
        """This table, or a larger copy if ``room`` more keys would crowd it."""
        if np.count_nonzero(np.asarray(self.keys)) + room <= FULLEST * len(self.keys):
            return self
        return Table.of(*self.entries(), room)

    def _home(self, key: mi.UInt64) -> mi.UInt32:
        x = mi.UInt32(key) * 0x9E3779B1 + mi.UInt32(key >> 32) * 0x85EBCA6B
        x = (x ^ (x >> 15)) * 0x2C1B3C6D
        return (x ^ (x >> 16)) & self.mask

    @dr.syntax
    def add(self, key: mi.UInt64, value: mi.Vector4f, active: mi.Bool) -> None:
        """Add to each key's value. The table must have room for all that are new."""
        slot, searching = self._home(key), mi.Bool(active)
        while dr.hint(searching, label="table insertion", exclude=[self, key]):
            held, _ = dr.scatter_cas(self.keys, mi.UInt64(EMPTY), key, slot, searching)
            searching &= (held != EMPTY) & (held != key)
            slot = dr.select(searching, (slot + 1) & self.mask, slot)
        for channel in range(4):
            # The automatic mode would copy the whole table for each thread.
            where = 4 * slot + channel
            dr.scatter_add(self.values, value[channel], where, active, mode=dr.ReduceMode.Direct)

    @dr.syntax
    def find(self, key: mi.UInt64, active: mi.Bool) -> tuple[mi.Vector4f, mi.Bool]:
        """Each key's value, or zero, and whether it has one."""
        slot, searching, found = self._home(key), mi.Bool(active), mi.Bool(False)
        while dr.hint(searching, label="table search", exclude=[self, key]):
            held = dr.gather(mi.UInt64, self.keys, slot)
            found = held == key
            searching = ~found & (held != EMPTY)
            slot = dr.select(searching, (slot + 1) & self.mask, slot)
        return dr.gather(mi.Vector4f, self.values, slot, found), found
