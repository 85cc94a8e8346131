"""Engines that batch as a GPU's does, on the CPU."""

import torch

from msdec.engine.catalogue import Catalogue
from msdec.engine.devices import CPU
from msdec.engine.engine import Engine
from msdec.engine.transfer import Download, PlainLink
from msdec.entropy.frame import coded_levels
from msdec.format.source import read_payloads
from msdec.kernels.payloads import Decoded


class Diary(PlainLink):
    """A link that notes what it is asked for."""

    def __init__(self):
        super().__init__(CPU)
        self.entries = []

    def upload(self, staged):
        self.entries.append("upload")
        return staged

    def download(self, tensor):
        self.entries.append("download")
        return Download(tensor, self)

    def synchronize(self):
        self.entries.append("wait")


def stand_in(catalogue=Catalogue):
    return Engine(CPU, catalogue(CPU), Diary())


class DecodesPayloads(Catalogue):
    """Stands in for the kernels with the host's decoder, and notes the stripes of each launch."""

    def __init__(self, device):
        super().__init__(device)
        self.launches, self.streams, self.faults = [], [], set()

    def payload_decoder(self, request):
        return self.decode_payloads

    def may_decode_payloads(self, request):
        return self.payload_decoder(request) is not None

    def decode_payloads(self, batch, table, data):
        self.launches.append(len(table))
        streams, self.streams = self.streams[: batch.pictures], self.streams[batch.pictures :]
        levels = {
            first: coded_levels(read_payloads(it)).levels for first, it in zip(batch.firsts, streams, strict=True)
        }

        def cut(origins, extents, shape):
            slots = torch.zeros(shape, dtype=torch.uint8)
            for slot, (first, top, left), (rows, columns, _) in zip(
                slots, origins.tolist(), extents.tolist(), strict=True
            ):
                slot[:, :rows, :columns] = torch.from_numpy(levels[first][:, top : top + rows, left : left + columns])
            return slots * (not self.faults)

        return Decoded(torch.tensor([it in self.faults for it in streams]).byte(), cut)
