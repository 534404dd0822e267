"""An open-addressing hash table in Dr.Jit's memory, from 64-bit keys to four numbers."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import own_copy
from neural_radiosity.transport.samples import mix

EMPTY = 0  # the key and the tag of a free slot
FULLEST = 0.6  # the highest load factor; linear probing slows down beyond it


@dataclass
class HashTable:
    """Slots are claimed and found by a 32-bit tag of their key, as Metal has no 64-bit atomics.

    Two keys are confused only if their tags are equal and they meet while probing: 1 in 10^9.
    """

    tags: mi.UInt32
    keys: mi.UInt64
    values: mi.Float
    mask: mi.UInt32  # the number of slots, less one

    @staticmethod
    def of(keys: np.ndarray, values: np.ndarray, room: int = 0) -> HashTable:
        """A table of ``keys`` (N) and ``values`` (N, 4), with room for ``room`` more."""
        slots = 2 ** int((len(keys) + room + 16) / FULLEST).bit_length()
        table = HashTable(
            tags=dr.zeros(mi.UInt32, slots),
            keys=dr.zeros(mi.UInt64, slots),
            values=dr.zeros(mi.Float, 4 * slots),
            mask=mi.UInt32(slots - 1),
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

    def with_room(self, room: int) -> HashTable:
        """This table, or a larger copy if ``room`` more keys would crowd it."""
        if dr.count(self.tags != EMPTY)[0] + room <= FULLEST * len(self.keys):
            return self
        return HashTable.of(*self.entries(), room)

    def _locate(self, key: mi.UInt64) -> tuple[mi.UInt32, mi.UInt32]:
        """The first slot to probe, and the tag."""
        low = mi.UInt32(key)
        high = mi.UInt32(key >> 32)
        return mix(mix(high, 0), low) & self.mask, dr.maximum(mix(mix(low, 1), high), 1)

    @dr.syntax
    def add(self, key: mi.UInt64, value: mi.Vector4f, active: mi.Bool) -> None:
        """Add to each key's value. The table must have room for all that are new."""
        slot, tag = self._locate(key)
        searching = mi.Bool(active)
        probes = mi.UInt32(0)
        while dr.hint(searching, label="table insertion", exclude=[self, tag]):
            held, swapped = dr.scatter_cas(self.tags, mi.UInt32(EMPTY), tag, slot, searching)
            searching &= ~swapped & (held != tag) & (probes < self.mask)
            # On Metal, a swap may fail although the slot is free. It is then tried again.
            moves_on = searching & (held != EMPTY)
            slot = dr.select(moves_on, (slot + 1) & self.mask, slot)
            probes = dr.select(moves_on, probes + 1, probes)
        dr.scatter(self.keys, key, slot, active)
        for channel in range(4):
            # The automatic mode would copy the whole table for each thread.
            where = 4 * slot + channel
            dr.scatter_add(self.values, value[channel], where, active, mode=dr.ReduceMode.Direct)

    def find(self, key: mi.UInt64, active: mi.Bool) -> tuple[mi.Vector4f, mi.Bool]:
        """Each key's value, or zero, and whether it has one."""
        slot, found = self.slot_of(key, active)
        return dr.gather(mi.Vector4f, self.values, slot, found), found

    @dr.syntax
    def slot_of(self, key: mi.UInt64, active: mi.Bool) -> tuple[mi.UInt32, mi.Bool]:
        """Each key's slot, and whether it has one."""
        slot, tag = self._locate(key)
        searching = mi.Bool(active)
        probes = mi.UInt32(0)
        found = mi.Bool(False)
        while dr.hint(searching, label="table search", exclude=[self, tag]):
            held = dr.gather(mi.UInt32, self.tags, slot)
            found = held == tag
            searching = ~found & (held != EMPTY) & (probes < self.mask)
            slot = dr.select(searching, (slot + 1) & self.mask, slot)
            probes = probes + 1
        return slot, found
