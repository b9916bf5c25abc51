"""The source of a random model, which draws on all parts of the language together. Nothing here uses qjax."""

import random
import re
from typing import NamedTuple

from random_models.phrases import FACTORS, FALLS, GROWING, HELPERS, PHASES, PRELUDE, RISES, TESTS

# A slot is made of independent parts. `slot` also says who comes and goes, for the plain tagged customer.
SLOTS = """
def slot(s, p):
    {parts}
    for parts in itertools.product(arrivals, services, abandonments, signals, switches):
        (came, _, entered), (ended, _, served, rejoined), (quit, _, abandoned), (_, _, most), (_, _, mode) = parts
        removed = min(most, s.n - served - rejoined - abandoned)
        labels = came + ended + quit + ("remove",) * bool(removed) + parts[4][0]
        changes = dict(n=s.n + entered - served - abandoned - removed, mode=mode)
        yield labels, math.prod(part[1] for part in parts), changes, (served, rejoined, abandoned, removed, entered)

def transitions(s, p):
    return [Transition(labels, chance, **changes) for labels, chance, changes, _ in slot(s, p)]

def each(one, busy, repeats):
    outcomes = {{}}
    for ends in itertools.product(one, repeat=int(busy)):
        labels = tuple(sorted(label for label, _ in ends if label))
        outcomes[labels] = outcomes.get(labels, 0) + math.prod(chance for _, chance in ends)
    return [
        (labels if repeats else tuple(sorted(set(labels))), chance, labels.count("departure"), labels.count("back"))
        for labels, chance in outcomes.items()
    ]
"""
NUMBERS = "lam=Real(high=1), mu=Real(high=2.5), q=Real(high=1), c=Threshold(whole=True), N=Threshold(), size=Size()"
PROCESSES = {"arrivals": 'arrivals=Arrivals(rate="rate_in")', "service": 'service=Service(rate="rate_out")'}


class Written(NamedTuple):
    """`source` defines `model`, given the names of qjax's language. `params` is one point.

    Its `arrivals` are the matrices D0, D1 and so on. Its `service` is a start vector and a generator, or "fixed".
    """

    source: str
    params: dict


def random_model(seed):
    return _Writer(seed).model()


class _Writer:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.kind = self.random.choice(["general", "general", "queue", "queue", "slots"])
        self.phases = self.random.choice(PHASES)
        self.fixing = random.Random(f"fixed {seed}")
        self.processes = {}
        self.queue_options = None

    def chance(self, probability):
        return self.random.random() < probability

    def fill(self, *templates):
        draw = self.random
        far = [40, 127, 128, 200] if self.kind == "general" else [20, 40]
        counts = [draw.choice(far) if self.chance(0.04) else draw.randint(1, 9) for _ in "KL"]
        fixed = {"n": "s.n", "K": counts[0], "L": counts[1], "X": draw.randint(2, 9) / 10, "Y": draw.randint(2, 9) / 10}

        def replacement(match):
            return self.test() if match[0] == "T" else self.factor() if match[0] == "U" else str(fixed[match[0]])

        return re.sub(r"(?<![.\w])[nKLXYTU]\b(?!=)", replacement, draw.choice(templates))

    def test(self):
        if len(self.phases) > 1 and self.chance(0.25):
            return f"(s.mode == {self.random.choice(self.phases)!r})"
        return "(" + self.fill(*(["T and T", "T or T", "not T"] if self.chance(0.12) else TESTS)) + ")"

    def factor(self):
        return "(" + self.fill(*FACTORS) + ")"

    def switch(self):
        """Part of a transition that may change the phase too."""
        return f", mode={self.random.choice(self.phases)!r}" if self.chance(0.25) else ""

    def some(self, probability, *templates):
        return [self.fill(*templates)] if self.chance(probability) else []

    @property
    def next_phase(self):
        """The phases go round, so that the chain has one closed class."""
        return f"{dict(zip(self.phases, [*self.phases[1:], self.phases[0]], strict=True))!r}[s.mode]"

    def phase_changes(self):
        change = f'yield Transition("switch", p.q * (1 + U) / 2, mode={self.next_phase})'
        return [self.fill(change, change, f"if n < K or T: {change}")] if len(self.phases) > 1 else []

    def arrivals(self):
        """A rate or an event, which brings one customer at a time."""
        draw = self.random.uniform
        if self.chance(0.65):
            return "p.lam"
        if self.chance(0.6):
            hidden = [[0, draw(0.2, 2)], [draw(0.2, 2), 0]]
            batches = [[[draw(0.5, 1), draw(0, 0.3)], [0, draw(1, 2)]]]
        else:
            hidden = [[0]]
            batches = [[[1]], [[draw(0.1, 0.3)]]]
        matrices = [hidden, *batches]
        for phase, row in enumerate(hidden):
            row[phase] = -sum(sum(matrix[phase]) for matrix in matrices)
        self.processes |= {"arrivals": matrices, "rate_in": draw(0.4, 0.8)}
        return "p.arrivals"

    def draw_service(self):
        draw = self.random.uniform
        first = self.random.choice([1, draw(0.3, 0.8)])
        generator = [[-2, self.random.choice([2, draw(0, 1)])], [0, -draw(1.5, 3)]]
        self.processes |= {"service": ([first, 1 - first], generator), "rate_out": draw(1.7, 2.4)}

    def fix_service(self):
        """Now and then. It must be one service at a time, at speed 1."""
        if self.fixing.random() < 0.5:
            self.processes["service"] = "fixed"

    def general(self):
        arrivals = self.arrivals()
        departures = [
            f'if n > 0: yield Transition("departure", p.mu * (1 + U), n=n - 1{self.switch()})',
            'yield Transition("departure", p.mu * np.minimum(n, p.c), n=n - 1)',
            'if n: yield Transition("departure", p.mu * (n if T else 1), n=n - 1)',
        ]
        if self.chance(0.3):
            self.draw_service()
            event = self.fill("p.service", "p.service(speed=1 + U)", "p.service(speed=2) * ((1 + U) / 2)")
            if event == "p.service":
                self.fix_service()
            departures = [f'if n: yield Transition("departure", {event}, n=s.n - 1{self.switch()})']
        return [
            self.fill(
                f'yield Transition("arrival", {arrivals} * (U if n else 1), n=n + 1{self.switch()})',
                f'yield Transition("arrival", {arrivals}, n=n + 1{self.switch()})',
                f'if n < K + 1: yield Transition("arrival", {arrivals}, n=n + 1)',
            ),
            self.fill(*departures),
            *self.some(0.2, f'if n and T: yield Transition("fall", X * U, n={self.fill(*FALLS)}{self.switch()})'),
            *self.some(0.2, f'if T: yield Transition("batch", p.lam * U / 8, n={self.fill(*RISES)}{self.switch()})'),
            *self.phase_changes(),
        ]

    def services(self):
        """The transitions that end a service, the number in service under each label, and the number in all."""
        speed = self.fill("1", "1", "(1 + U)", "(1 + (n / 4000) ** 4)")
        kind = self.random.choice(["pool", "pool", "pool", "phases", "phases", "shared", "bulk", "unlike", "setup"])
        busy = self.fill("min(n, 1)", "min(n, p.size)", "np.minimum(n, p.c)")
        event = f"p.mu * {busy} * {speed}"
        if kind == "unlike":
            second = f'yield Transition("second", p.q * (s.n > 1) * {speed}, n=s.n - 1)'
            rules = ['yield Transition("departure", p.mu * (s.n > 0), n=s.n - 1)', second]
            return rules, '{"departure": min(s.n, 1), "second": int(s.n > 1)}', "min(s.n, 2)"
        if kind == "bulk":
            busy = self.fill("min(n, 2)", "min(n, 3)")
            rule = f'if s.n: yield Transition("departure", p.mu * {speed}, n=s.n - {busy})'
            return [rule], f'{{"departure": {busy}}}', busy
        rules = []
        if kind == "phases":
            self.draw_service()
            busy = self.fill("min(n, 1)", "min(n, 1)", "min(n, 2)")
            event = f"p.service(speed={speed}, servers={busy})"
            if speed == "1" and busy == "min(s.n, 1)":
                self.fix_service()
        elif kind == "shared":
            busy = self.fill("n", "min(n, p.size)")
            event = f"p.mu * {speed} * (s.n > 0)"
        elif kind == "setup":
            self.phases = [False]
            busy = f"({busy} * s.mode)"
            event += " * s.mode"
            rules = ['if not s.mode: yield Transition("setup", p.mu * (s.n >= 1), mode=True)']
            rules += ['if s.mode and not s.n: yield Transition("close", p.q, mode=False)']
        if self.chance(0.25):
            share = self.fill("X / 3", "p.q / 3", "U / 3")
            rules.append(f'yield Transition("back", {event} * ({share}))')
            event += f" * (1 - {share})"
        return [*rules, f'yield Transition("departure", {event}, n=s.n - 1)'], f'{{"departure": {busy}}}', busy

    def queue(self):
        rules, serving, busy = self.services()
        waiting = f"(s.n - {busy})"
        is_plain = "p.c" not in busy and "second" not in serving and not ("service" in self.processes and "2" in busy)
        removals = [f'if n: yield Transition("remove", X * ({waiting} >= 1), n=n - 1)']
        removals += ['if n: yield Transition("remove", X / 4, n=0)']
        if is_plain:
            removals += ['if n: yield Transition("remove", X * U, n=n - 1)']
            removals += ['if n: yield Transition("remove", X, n=max(n - 2, 0))']
        arrival = '"arrival"' if is_plain and self.chance(0.3) else '("arrival", "urgent")'
        self.queue_options = arrival, serving
        return [
            self.fill(f'yield Transition("arrival", {self.arrivals()} * {self.fill("1", "(U if n else 1)")}, n=n + 1)'),
            *rules,
            *self.some(0.3, f'yield Transition("urgent", p.lam * U / 8, n=n + {self.random.randint(1, 2)})'),
            *self.some(0.3, f'yield Transition("abandon", p.q * {waiting} * {self.fill("X", "X", "U")}, n=n - 1)'),
            *self.some(0.25, *removals),
            *self.phase_changes(),
        ]

    def slots(self):
        self.phases = self.phases[:2]
        servers = self.random.choice([1, 1, 2, 3])
        self.queue_options = '"arrival"', f'{{"departure": min(s.n, {servers})}}'
        style = self.random.choice(["repeated", "repeated", "once", "bulk"])
        # With a label once for any number of departures, only the rest of the slot can say how many they were.
        is_vague = style == "once" and servers > 1
        two = '("arrival",) * 2' if is_vague or self.chance(0.5) else '("arrival",)'
        back = "p.q / 4" if style == "repeated" and self.chance(0.4) else "0"
        one = f'[("departure", goes), ("back", (1 - goes) * {back}), (None, (1 - goes) * (1 - {back}))]'
        services = f"each({one}, busy, {style == 'repeated'})"
        if style == "bulk":
            services = '[(("departure",), goes, busy, 0), ((), 1 - goes, 0, 0)]' + self.fill("", " if n else idle")
        quits = self.fill("p.q / 4", "p.q * U / 4", "(1 - 0.9 ** min(n, K))") if self.chance(0.3) else "0"
        signal = self.fill("0.1", "p.q * U / 8") if self.chance(0.25) and not is_vague else "0"
        change = self.fill("p.q / 2", "p.q * (1 + U) / 4") if len(self.phases) > 1 else "0"
        batch = self.fill("0", "0", "X / 4")
        return [
            f"busy, idle = min(s.n, {servers}), [((), 1, 0, 0)]",
            self.fill("comes = p.lam / 4 * (U if n else 1)", "comes = p.lam / 4"),
            self.fill("goes = p.mu / 5 * (1 + U)", "goes = p.mu / 3"),
            f'arrivals = [((), 1 - comes, 0), (("arrival",), comes * (1 - {batch}), 1), ({two}, comes * {batch}, 2)]',
            f"services = {services}",
            f"quits, signal, change = {quits} if s.n > busy else 0, {signal} if s.n else 0, {change}",
            'abandonments = [((), 1 - quits, 0), (("abandon",), quits, 1)]',
            f"signals = [((), 1 - signal, 0), ((), signal, {self.fill('1', '1', '2', 'n')})]",
            f'switches = [((), 1 - change, s.mode), (("switch",), change, {self.next_phase})]',
            "arrivals, services, abandonments, signals, switches = (",
            "    [it for it in part if not (isinstance(it[1], (int, float)) and it[1] == 0)]",
            "    for part in (arrivals, services, abandonments, signals, switches)",
            ")",
        ]

    def of_a_transition(self, text):
        return text.replace("s.n", f"t.{self.fill('before', 'after')}.n").replace("s.mode", "t.after.mode")

    def measures(self):
        picker = self.fill("(t.after.n > t.before.n) * U", "(t.before.n - t.after.n) * (t.label != 'arrival') * U")
        laws = 0 if self.processes.get("service") == "fixed" else 0.2
        return [
            f"bounded=Mean(lambda s, p: {self.factor()})",
            f"growing=Mean(lambda s, p: ({self.fill(*GROWING)}) * {self.fill('1', 'U')})",
            'came=Flow("arrival")',
            'served=Flow("departure")',
            f"weighted=Flow(lambda t, p: {self.of_a_transition(picker)})",
            *self.some(laws, 'gap=Period("arrival", "departure")', 'gap=Period("departure", "departure")'),
            *self.some(laws, 'count=Count("arrival", "departure", "departure")'),
        ]

    def model(self):
        rules = "\n    ".join(getattr(self, self.kind)())
        functions = SLOTS.format(parts=rules) if self.kind == "slots" else f"\ndef transitions(s, p):\n    {rules}\n"
        queue = None
        if self.queue_options:
            leaves = {label: way for label, way in [("abandon", "any"), ("remove", "last")] if label in functions}
            queue = 'Queue({}, lambda s, p: {}, leaves={}, rejoins="back")'.format(*self.queue_options, leaves)
        measures = ",\n        ".join(self.measures())
        source = f"""{PRELUDE}{HELPERS}{functions}
model = Model(
    "random",
    parameters=dict({", ".join([NUMBERS, *(PROCESSES[name] for name in PROCESSES if name in self.processes)])}),
    start=dict(n=0, mode={self.phases[0]!r}),
    transitions=transitions,
    measures=dict(
        {measures},
    ),
    queue={queue},
    time={"discrete" if self.kind == "slots" else "continuous"!r},
)
"""
        draw = self.random
        reals = {"lam": draw.uniform(0.4, 0.8), "mu": draw.uniform(1.7, 2.4), "q": draw.uniform(0.2, 0.9)}
        counts = {"c": draw.randint(1, 8), "N": draw.randint(1, 16), "size": draw.randint(1, 4)}
        return Written(source, reals | counts | self.processes)
