"""The agent of partial_sums.py, with numbers as long as its links have room for.

lqrnet bandwidth --scenario dispatch --learner short_sums.py:ShortSums --bits 8,12,16,32,64
"""

from partial_sums import PartialSums

import lqrnet


class ShortSums(PartialSums):
    def send(self, turn: int) -> dict[int, lqrnet.Packet]:
        bits = min((self.task.link_bits or 64) // 2, 32)  # for each of its two sums
        return {j: lqrnet.Packet(sums, bits) for j, sums in super().send(turn).items()}
