"""A site that knows only what runs now, and adds its costs up step by step."""

from collections import Counter

from tests.support.reckoning import airtime_fits, links_from, metres


class Stepwise:
    def __init__(self, network):
        self.network, self.nodes = network, network.nodes
        self.charge_j = {n: node.battery_j for n, node in enumerate(self.nodes) if node.on_battery}
        self.now_s = 0.0
        self.running = {}  # (request id, run, point) to (request, host)

    def used(self):
        hosts = [host for _, host in self.running.values()]
        return {*hosts} | {n for h in hosts for link in links_from(self.network, h) for n in link}

    def pass_time(self, to_s):
        watts, used = Counter(), self.used()
        for asked, host in self.running.values():
            watts[host] += asked.power_w
            for sender, receiver in links_from(self.network, host):
                amplifier_j = 1.3e-15 * metres(self.network, sender, receiver) ** 4
                watts[sender] += asked.rate_bps * (50e-9 + amplifier_j)
                watts[receiver] += asked.rate_bps * 50e-9
        for n in self.charge_j:
            standing_w = self.nodes[n].idle_w if n in used else self.nodes[n].sleep_w
            left_j = self.charge_j[n] - (watts[n] + standing_w) * (to_s - self.now_s)
            self.charge_j[n] = left_j if n in used else max(left_j, 0)
        self.now_s = to_s
        self.check_batteries()

    def end(self, is_over):
        self.running = {key: each for key, each in self.running.items() if not is_over(key)}

    def switch(self, running):
        before, was_used, self.running = self.running, self.used(), running
        for n in (self.used() - was_used) & self.charge_j.keys():
            self.charge_j[n] -= self.nodes[n].wake_j
        for key, (_, host) in running.items():
            if host in self.charge_j and before.get(key, (None, None))[1] != host:
                self.charge_j[host] -= self.nodes[host].code_transfer_j
        self.check_batteries()
        self.check_hosts()

    def check_batteries(self):
        for n in self.used() & self.charge_j.keys():
            assert self.charge_j[n] >= self.nodes[n].reserve_j - 1e-4, (self.now_s, n)

    def check_hosts(self):
        flows = Counter()
        for asked, host in self.running.values():
            flows.update(dict.fromkeys(links_from(self.network, host), asked.rate_bps))
            beside = [other for other, there in self.running.values() if there == host]
            own = sum(other.id == asked.id for other in beside)
            assert own <= asked.points_per_node, self.now_s
            assert own == len(beside) or not asked.exclusive, self.now_s
            assert sum(other.memory_kb for other in beside) <= self.nodes[host].memory_kb
            assert sum(other.cpu_mips for other in beside) <= self.nodes[host].cpu_mips
        assert airtime_fits(self.network, flows), self.now_s
