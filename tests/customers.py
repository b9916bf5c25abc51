"""Queues simulated one customer at a time, from the papers' descriptions. Nothing here uses qjax.

Each customer brings an amount of work, which a server does at its current speed.
"""

import math
import random
from collections import deque

import numpy as np


def poisson(rng, rate):
    return lambda: rng.expovariate(rate)


def markovian(rng, hidden, arriving):
    """The gaps between the arrivals of a MAP."""
    order, phase = len(hidden), 0
    rates = [
        [*(x * (i != j) for j, x in enumerate(a)), *b] for i, (a, b) in enumerate(zip(hidden, arriving, strict=True))
    ]

    def gap():
        nonlocal phase
        time, arrived = 0.0, False
        while not arrived:
            time += rng.expovariate(-hidden[phase][phase])
            arrived, phase = divmod(rng.choices(range(2 * order), rates[phase])[0], order)
        return time

    return gap


class Server:
    def __init__(self, speed):
        self.speed, self.customer, self.work = speed, None, 0.0


class Station:
    """One queue in order of arrival. A subclass says what happens at an arrival, a completion and a timer."""

    def __init__(self, speeds, lam=None, gaps=None, work=None, seed=1):
        self.rng = rng = random.Random(seed)
        self.gap = poisson(rng, lam) if gaps is None else markovian(rng, *gaps)
        self.draw_work = (lambda: work(rng)) if work else poisson(rng, 1)
        self.servers, self.queue, self.timers = [Server(speed) for speed in speeds], deque(), {}
        self.now, self.waits, self.sojourns = 0.0, [], []

    def run(self, customers):
        self.timers[self.arrive] = self.gap()
        while len(self.sojourns) < customers:
            action = min(self.timers, key=self.timers.get)
            step, finishing = self.timers[action] - self.now, None
            working = [server for server in self.servers if server.customer is not None and server.speed > 0]
            for server in working:
                if server.work / server.speed < step:
                    step, finishing = server.work / server.speed, server
            for server in working:
                server.work -= step * server.speed
            self.now += step
            if finishing:
                if not math.isnan(finishing.customer):
                    self.sojourns.append(self.now - finishing.customer)
                finishing.customer = None
                self.on_completion(finishing)
            else:
                del self.timers[action]
                action()
        self.waits, self.sojourns = np.array(self.waits), np.array(self.sojourns)
        return self

    @property
    def present(self):
        return len(self.queue) + sum(server.customer is not None for server in self.servers)

    def after(self, rate, action):
        self.timers[action] = self.now + self.rng.expovariate(rate)

    def arrive(self):
        self.timers[self.arrive] = self.now + self.gap()
        self.queue.append(self.now)
        self.on_arrival()

    def offer(self, *servers):
        """Each of these that is free takes the next customer, who is known by the time of arrival."""
        for server in servers:
            if server.customer is None and self.queue:
                server.customer, server.work = self.queue.popleft(), self.draw_work()
                self.waits.append(self.now - server.customer)

    def move(self, old, new):
        new.customer, new.work, old.customer = old.customer, old.work, None

    def on_arrival(self):
        self.offer(*self.servers)

    def on_completion(self, server):
        self.offer(server)


class ManyServers(Station):
    def __init__(self, c, mu, **inputs):
        super().__init__([mu] * c, **inputs)


class ReplacingServers(Station):
    def __init__(self, lam, mu, first, handover):
        super().__init__([0], lam)
        self.mu, self.first, self.handover = mu, first, handover

    def call(self, chances):
        self.working = self.rng.choices(range(len(self.mu)), chances)[0]
        self.servers[0].speed = self.mu[self.working]
        self.offer(*self.servers)

    def on_arrival(self):
        if self.present == 1:
            self.call(self.first)

    def on_completion(self, server):
        self.call(self.handover[self.working])


class Standby(Station):
    """Two channels, whose regular servers come and go independently."""

    def __init__(self, lam, mu, nu, alpha, beta):
        super().__init__([mu, mu], lam)
        self.mu = mu

        def cycle(channel):
            def swap():
                leaves = channel.speed == mu
                channel.speed = nu if leaves else mu
                self.after(beta if leaves else alpha, swap)
                self.on_arrival()

            return swap

        for channel in self.servers:
            self.after(alpha, cycle(channel))

    def on_arrival(self):
        fast, slow = sorted(self.servers, key=lambda channel: -channel.speed)
        self.offer(fast, slow)
        if fast.customer is None and slow.customer is not None and slow.speed < fast.speed:
            self.move(slow, fast)

    def on_completion(self, server):
        self.on_arrival()


class DelayedVacation(Station):
    def __init__(self, lam, mu, theta1, theta2, K, delay):
        super().__init__([mu], lam)
        self.theta1, self.theta2, self.K, self.delay = theta1, theta2, K, delay
        self.vacations = []

    def on_arrival(self):
        self.timers.pop(self.leave, None)
        if self.look not in self.timers:
            self.offer(*self.servers)

    def on_completion(self, server):
        self.offer(server)
        if not self.present:
            length = 1 if self.delay == "deterministic" else self.rng.expovariate(1)
            self.timers[self.leave] = self.now + length / self.theta1

    def leave(self):
        self.vacations.append(self.now)
        self.after(self.theta2, self.look)

    def look(self):
        if self.present >= self.K:
            self.offer(*self.servers)
        else:
            self.after(self.theta2, self.look)


class ReserveChannel(Station):
    def __init__(self, lam, mu, N, n, variant):
        super().__init__([mu, mu], lam)
        self.N, self.n, self.variant, self.on = N, n, variant, self.servers[:1]

    def on_arrival(self):
        if self.present > self.N:
            self.on = list(self.servers)
        self.offer(*self.on)

    def on_completion(self, server):
        if len(self.on) == 2 and self.present <= self.n and (self.variant == "symmetric" or server is self.servers[1]):
            self.on.remove(server)
        self.offer(*self.on)


class TwoServerVacation(Station):
    def __init__(self, lam, mu1, mu2, eta, last_customer):
        super().__init__([mu1, mu2], lam)
        self.eta, self.last_customer = eta, last_customer
        self.look()

    def look(self):
        self.offer(self.servers[1])
        if self.servers[1].customer is None:
            self.after(self.eta, self.look)

    def on_arrival(self):
        self.offer(self.servers[0])

    def on_completion(self, server):
        self.offer(server)
        if server is self.servers[1] and server.customer is None:
            if self.last_customer == "moves" and self.present:
                self.move(*self.servers)
            self.look()


class TwoServerWorkingVacation(Station):
    def __init__(self, lam, mu1, mu2, eta, theta):
        super().__init__([mu1, mu2], lam)
        self.mu2, self.eta, self.theta = mu2, eta, theta
        self.leave()

    def leave(self):
        self.servers[1].speed = self.theta * self.mu2
        self.after(self.eta, self.come_back)

    def come_back(self):
        self.servers[1].speed = self.mu2
        if self.servers[1].customer is None:
            self.leave()

    def on_completion(self, server):
        self.offer(server)
        if server is self.servers[1] and server.customer is None and self.come_back not in self.timers:
            self.leave()


class NPolicyWorkingVacation(Station):
    def __init__(self, mu, eta, theta, N, **inputs):
        super().__init__([mu], **inputs)
        self.mu, self.eta, self.theta, self.N = mu, eta, theta, N
        self.leave()

    def leave(self):
        self.servers[0].speed = self.theta * self.mu
        self.after(self.eta, self.come_back)

    def come_back(self):
        self.servers[0].speed = self.mu
        if not self.present:
            self.leave()

    def on_arrival(self):
        if self.present > self.N:
            self.timers.pop(self.come_back, None)
            self.come_back()
        self.offer(*self.servers)

    def on_completion(self, server):
        self.offer(server)
        if not self.present:
            self.leave()


class PriorityRetrial(Station):
    """Only class 1 is timed. Both modes serve at one rate, so the vacation's clock changes nothing."""

    def __init__(self, share, mu, gamma, L, **inputs):
        super().__init__([mu], **inputs)
        self.share, self.gamma, self.L, self.orbit = share, gamma, L, 0

    def on_arrival(self):
        if self.rng.random() < self.share:
            self.offer(*self.servers)
            return
        self.queue.pop()
        if not self.admit() and self.orbit < self.L:
            self.orbit += 1

            def retry():
                if self.admit():
                    self.orbit -= 1
                else:
                    self.after(self.gamma, retry)

            self.after(self.gamma, retry)

    def admit(self):
        (server,) = self.servers
        if free := server.customer is None:
            server.customer, server.work = math.nan, self.draw_work()
        return free
