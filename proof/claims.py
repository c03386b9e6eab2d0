"""What ProVerif is asked, and what it must answer. README.md explains the events."""
from collections.abc import Iterator, Sequence
from typing import NamedTuple

PROVED, ATTACK, REACHED = "proved", "attack", "reached"
ROLES = ("INITIATOR", "RESPONDER")
MODES = ("KEM", "SIGNATURE", "PSK", "RESUMED")
FULL_MODES = MODES[:3]
PSK_MODES = MODES[2:]
HALVES = {"PQ": "post-quantum", "C": "classical"}
EPHEMERALS = {"PQ": "ss_pq", "C": "ss_c"}

VARIABLES = """r: role, m: mode, own: name, peer: name, n_own: bitstring, n_peer: bitstring, k_q: key, state: key,
    shared: key, qkd_optional: bool, may_afresh: bool, held: key, s: stage, MS: key, index: bitstring,
    any: key, o: output, i: time, j: time"""


class Claim(NamedTuple):
    """One row of the table. Each of its queries must give the expected result."""
    expected: str
    text: str
    queries: Sequence[str]


class Cell(NamedTuple):
    """One run of ProVerif. The adversary picks every secret whose kind is not `kept`."""
    name: str
    kept: Sequence[str]
    claims: Sequence[Claim]
    edits: Sequence[tuple[str, str]] = ()  # a fault to plant: texts that occur once in the model, and what they become
    modes: Sequence[str] = MODES  # those that run
    main: str = "network.pv"
    variables: str = VARIABLES


class End(NamedTuple):
    """The end that a query is about. What is left as a variable stands for every value."""
    mode: str = "m"
    role: str = "r"
    own: str = "own"
    peer: str = "peer"
    k_q: str = "k_q"
    state: str = "state"
    qkd_optional: str = "qkd_optional"
    may_afresh: str = "may_afresh"
    held: str = "held"

    def view(self) -> str:
        return (f"end({self.role}, {self.mode}, {self.own}, n_own, {self.peer}, n_peer), "
                f"used({self.k_q}, {self.state}, shared), "
                f"policy({self.qkd_optional}, {self.may_afresh}, {self.held}), s")


def revealed(kind: str, index: str) -> str:
    return f"event(Revealed(Secret({kind}, {index})))"


def ephemeral(half: str) -> list[str]:
    return [revealed(f"EPHEMERAL_{half}", "n_own"), revealed(f"EPHEMERAL_{half}", "n_peer")]


def kem_key(half: str, holder: str = "peer", nonce: str = "n_own") -> list[str]:
    return [revealed(f"KEM_KEY_{half}", f"named({holder})"), revealed(f"ENCAPSULATED_{half}", nonce)]


def signing_key(half: str, holder: str = "peer") -> list[str]:
    return [revealed(f"SIGNING_KEY_{half}", f"named({holder})")]


SENT = "event(Sent(s, MS))"
SHARED = ["event(Revealed(shared))"]
K_Q, STATE = "Secret(QKD_KEY, index)", "Secret(STATE, index)"
SEED = f"F({STATE}, seed, nothing)"


def unless(end: End, premise: str, *ways: str) -> str:
    query = f"{premise} ==> {' || '.join(ways) or 'false'}"
    return query.replace("named(own)", f"named({end.own})").replace("named(peer)", f"named({end.peer})")


def passive(end: End, *ways: str) -> str:
    """The peer sent its last MAC over the same transcript, so the adversary changed nothing in this stage."""
    return unless(end, f"event(Learnt({end.view()})) && {SENT}", *ways)


def secrecy(end: End, *ways: str) -> str:
    return unless(end, f"event(Learnt({end.view()}))", *ways)


def agreement(end: End, *ways: str) -> str:
    return unless(end, f"inj-event(Accepted({end.view()}, MS))", "inj-event(Sent(s, MS))", *ways)


def forward(end: End, long_term: Sequence[str], *ways: str) -> str:
    """A long-term secret counts only if it was revealed before the end accepted. For mode kem, see README.md."""
    return unless(end, f"event(Learnt({end.view()})) && event(Accepted({end.view()}, MS))@i",
                  *(f"({way}@j && j < i)" for way in long_term), *ways)


def compromised(end: End, own_key: str, *ways: str) -> str:
    return unless(end, f"event(Accepted({end.view()}, MS)) && {own_key}", SENT, *ways)


def accepts(end: End) -> str:
    return unless(end, f"event(Accepted({end.view()}, MS))")


def shown(end: End, output: str = "o") -> str:
    return f"event(Shown({end.view()}, {output}))"


def given(output: str = "o") -> list[str]:
    """That very key was given away, by one of the two ends of that stage."""
    return [f"event(Given({output}, n_own))", f"event(Given({output}, n_peer))"]


def each(modes: Sequence[str], end: End = End()) -> list[End]:
    """An attack must be found in each mode and role, and between two different nodes."""
    return [end._replace(mode=mode, role=role, own="alice", peer="bob") for mode in modes for role in ROLES]


def twin(queries: Sequence[str]) -> Claim:
    return Claim(ATTACK, "  twin: once that is revealed", queries)


def against_passive(what: str, modes: Sequence[str], ways: Sequence[str], end: End = End()) -> Iterator[Claim]:
    yield Claim(PROVED, f"passive: keys are secret by {what}", [passive(end._replace(mode=m), *ways) for m in modes])
    yield twin([passive(one) for one in each(modes, end)])


def against_active(what: str, modes: Sequence[str], ways: Sequence[str], end: End = End()) -> Iterator[Claim]:
    for text, query in (("keys are secret", secrecy), ("injective agreement", agreement)):
        yield Claim(PROVED, f"active: {text} by {what}", [query(end._replace(mode=m), *ways) for m in modes])
        yield twin([query(one) for one in each(modes, end)])


def forward_secrecy(what: str, modes: Sequence[str], long_term: Sequence[str], half: str) -> Iterator[Claim]:
    yield Claim(PROVED, f"forward secrecy by {EPHEMERALS[half]}, though {what} is revealed later",
                [forward(End(mode), long_term, *ephemeral(half)) for mode in modes])
    yield twin([forward(end, long_term) for end in each(modes)])


def key_compromise(mode: str, own_key: str, ways: Sequence[str]) -> Iterator[Claim]:
    yield Claim(PROVED, "an end's own private key lets nobody pose as its peer",
                [compromised(End(mode), own_key, *ways)])
    yield Claim(ATTACK, "  twin: once the peer's is revealed too", [compromised(end, own_key) for end in each([mode])])


def ephemeral_cell(half: str) -> Cell:
    return Cell(EPHEMERALS[half], [f"EPHEMERAL_{half}"], [*against_passive(EPHEMERALS[half], MODES, ephemeral(half))])


def kem_cell(half: str) -> Cell:
    ways, sort = kem_key(half), HALVES[half]
    return Cell(f"kem-{half.lower()}", [f"KEM_KEY_{half}", f"ENCAPSULATED_{half}"], [
        *against_passive(f"the {sort} half of the ss_I or ss_R that the end made", ["KEM"], ways),
        *against_passive(f"the {sort} half of the one that it received", ["KEM"], kem_key(half, "own", "n_peer")),
        *against_active(f"the peer's {sort} key and the secret encapsulated to it", ["KEM"], ways),
        Claim(ATTACK, "limit: the private key without that secret", [secrecy(end, ways[0]) for end in each(["KEM"])]),
        *key_compromise("KEM", kem_key(half, "own")[0], ways),
    ])


def signature_cell(half: str, other: str) -> Cell:
    key, what = signing_key(half), f"the peer's {HALVES[half]} signing key"
    return Cell(f"signature-{half.lower()}-{EPHEMERALS[other]}", [f"SIGNING_KEY_{half}", f"EPHEMERAL_{other}"], [
        *against_active(f"{what} and {EPHEMERALS[other]}", ["SIGNATURE"], key + ephemeral(other)),
        Claim(ATTACK, f"limit: the signing key without {EPHEMERALS[other]}; m9 is forged",
              [agreement(End("SIGNATURE", "INITIATOR", "alice", "bob"), *key)]),
        *key_compromise("SIGNATURE", signing_key(half, "own")[0], key + ephemeral(other)),
        *forward_secrecy("the signing key", ["SIGNATURE"], key, other),
    ], modes=["SIGNATURE"])


def psk_forward_cell(half: str) -> Cell:
    return Cell(f"psk-{EPHEMERALS[half]}", ["SHARED", f"EPHEMERAL_{half}"],
                [*forward_secrecy("the PSK or RMS", PSK_MODES, SHARED, half)], modes=PSK_MODES)


PSK_CELL = Cell("psk", ["SHARED"], [
    *against_passive("the PSK", ["PSK"], SHARED), *against_active("the PSK", ["PSK"], SHARED),
    *against_passive("RMS", ["RESUMED"], SHARED), *against_active("RMS", ["RESUMED"], SHARED),
])

NO_K_Q = End(k_q="empty", qkd_optional="false")

QKD_CELL = Cell("k_q", ["QKD_KEY"], [
    *against_passive("k_q", MODES, ["event(Revealed(Secret(QKD_KEY, index)))"], End(k_q=K_Q)),
    *against_active("k_q, in any stage that used one", MODES, [revealed("QKD_KEY", "index")], End(k_q=K_Q)),
    Claim(PROVED, "QKD required: no end accepts without k_q", [accepts(NO_K_Q)]),
    Claim(ATTACK, "  twin: under QKD preferred",
          [accepts(end) for end in each(MODES, NO_K_Q._replace(qkd_optional="true"))]),
    Claim(ATTACK, "limit: under QKD preferred, an impostor clears the flag, and needs no k_q",
          [secrecy(end, "event(Revealed(any))") for end in each(FULL_MODES, End(qkd_optional="true"))]),
])

QKD_IGNORED_CELL = Cell("qkd-ignored", ["QKD_KEY"], [
    Claim(ATTACK, "twin: an end that ignores its policy accepts without k_q, under QKD required",
          [accepts(end) for end in each(["PSK"], NO_K_Q)]),
], edits=[("provided(qkd_optional, empty)", "empty"), ("provided(qkd_preferred && qkd_optional, empty)", "empty")],
    modes=["PSK"])

SOUND, SOUND_LOST = End(k_q=K_Q), [revealed("QKD_KEY", "index")]
RETRY = End("PSK", "INITIATOR", "alice", "bob", k_q="empty")
RETRY_WITHOUT_KEY = unless(RETRY, f"event(Accepted({RETRY.view()}, MS)) && event(Retried(n_own))")
ANY_RETRY = End(k_q="empty")

MIXING_CELL = Cell("mixing", ["QKD_KEY"], [
    *against_active("the one sound network, however often its key is tried", FULL_MODES, SOUND_LOST, SOUND),
    Claim(PROVED, "QKD required: no end accepts without the sound network's key", [accepts(NO_K_Q)]),
    Claim(ATTACK, "  twin: under QKD preferred",
          [accepts(end) for end in each(FULL_MODES, NO_K_Q._replace(qkd_optional="true"))]),
    Claim(PROVED, "a second try is never accepted without that key, under any policy",
          [unless(ANY_RETRY, f"event(Accepted({ANY_RETRY.view()}, MS)) && event(Retried(n_own))")]),
], main="mixing.pv", modes=FULL_MODES)


def faulty_mixing(name: str, text: str, queries: Sequence[str], *edits: tuple[str, str]) -> Cell:
    return Cell(name, ["QKD_KEY"], [Claim(ATTACK, f"twin: {text}", queries)], edits, ["PSK"], "mixing.pv")


FAULTY_MIXING_CELLS = [
    faulty_mixing("mixing-unchained", "a chain without the further key is lost with the first network",
                  [secrecy(end, *SOUND_LOST) for end in each(["PSK"], SOUND)],
                  ("if mixes then F(further_k_q, third_ck, bytes(k2)) else k2", "k2")),
    faulty_mixing("mixing-stripped", "an end that insists on the first key alone loses the further one",
                  [accepts(end) for end in each(["PSK"], NO_K_Q)],
                  ("(uses2, id2, drawn2, optional)", "(uses2, id2, drawn2, true)"),
                  ("(net2, id2, I, R, pick), optional, preferred)", "(net2, id2, I, R, pick), true, true)")),
    faulty_mixing("second-try-optional", "a second try that stays optional is accepted without its key",
                  [RETRY_WITHOUT_KEY], ("if second_try then false else preferred", "preferred")),
    faulty_mixing("second-try-stale", "a second try with the first one's nonce accepts a replay",
                  [agreement(SOUND._replace(mode="PSK", role="INITIATOR", own="alice", peer="bob"), *SOUND_LOST)],
                  ("new n_I[R, net1, id1, id2, preferred, second_try]: bitstring;", "let n_I = (id1, id2) in")),
]

STATE_CELL = Cell("secstate", ["STATE"], [
    *against_passive("SecState", FULL_MODES, [revealed("STATE", "index")], End(state=STATE)),
    *against_active("SecState under continuity required", FULL_MODES, [revealed("STATE", "index")],
                    End(may_afresh="false", held=STATE)),
    *against_active("a seed under continuity required", FULL_MODES, [revealed("STATE", "index")],
                    End(may_afresh="false", held=SEED)),
    *against_active("a seed, in any stage that used one", FULL_MODES, [revealed("STATE", "index")], End(state=SEED)),
    Claim(REACHED, "an offer of a seed is taken",
          [accepts(End("KEM", "INITIATOR", "alice", "bob", state=SEED, held="empty"))]),
    Claim(ATTACK, "limit: under continuity preferred, an impostor starts afresh",
          [secrecy(end, "event(Revealed(any))") for end in each(FULL_MODES, End(may_afresh="true", held=STATE))]),
])


def either_chain(what: str, U: str, W: str) -> Iterator[Claim]:
    premises = [f"event(Exposed({U.format(held)}, {W.format(held)}))" for held in (STATE, SEED)]
    yield Claim(PROVED, f"a stage's SecState is secret by {what}, whatever the other is",
                [f"{premise} ==> {revealed('STATE', 'index')}" for premise in premises])
    yield twin([f"{premise} ==> false" for premise in premises])


BOTH_CHAINS_CELL = Cell("both-chains", ["STATE"], [
    *either_chain("the state of the initiator's chain", "{}", "any"),
    *either_chain("the state of the other chain", "any", "{}"),
], main="both_chains.pv")

ONE_CHAIN_CELL = Cell("one-chain", ["STATE"], [
    Claim(ATTACK, "twin: a SecState without the other chain is lost with the initiator's chain",
          [f"event(Exposed(any, {STATE})) ==> {revealed('STATE', 'index')}"]),
], edits=[("F(U, both_chains, bytes(W))", "U")], main="both_chains.pv")

LATER_CELL = Cell("later-stage", ["SHARED"], [
    Claim(ATTACK, "twin: a responder that ignores `previous` takes a stage from another connection",
          [agreement(End("PSK", "RESPONDER", "alice", "bob"), *SHARED)]),
], edits=[("if named_before = previous then", "")], modes=["PSK"])

SHORT_HASH_CELL = Cell("short-hash", ["KEM_KEY_PQ", "ENCAPSULATED_PQ"], [
    Claim(ATTACK, "twin: an H1 without m1's suite, purpose and flags lets them be changed on the way",
          [agreement(end, *kem_key("PQ")) for end in each(["KEM"])]),
], edits=[("= H((B1, B2)).",
           "= let m1(m, flag_1, flag_2, n_I, I, id, previous, key_id, pk_pq, pk_c, offer, rest) = B1 in\n"
           "    H((m, n_I, I, id, previous, key_id, pk_pq, pk_c, offer, B2)).")], modes=["KEM"])

OUTPUTS = ("THE_IATS", "THE_RATS", "THE_SECSTATE", "THE_EMS", "THE_RMS")
APART = "each key is secret, though all other keys of all stages are known"

PASSIVE_SEPARATION_CELL = Cell("separation-ss_pq", ["EPHEMERAL_PQ", "OUTPUT"], [
    Claim(PROVED, f"passive: {APART}", [unless(End(), f"{shown(End())} && {SENT}", *given(), *ephemeral("PQ"))]),
    Claim(ATTACK, "  twin: once that key is given too",
          [unless(end, f"{shown(end)} && {SENT}", *ephemeral("PQ")) for end in each(MODES)]),
])

ACTIVE_SEPARATION_CELL = Cell("separation-psk", ["SHARED", "OUTPUT"], [
    Claim(PROVED, f"active: {APART}", [unless(End(), shown(End()), *given(), *SHARED)]),
    Claim(ATTACK, "  twin: once that key is given too",
          [unless(end, shown(end, output), *SHARED) for end in each(["PSK"]) for output in OUTPUTS]),
], modes=PSK_MODES)

ONE_KEY_CELL = Cell("one-key", ["SHARED", "OUTPUT"], [
    Claim(ATTACK, "twin: if SecState = EMS = RMS = RATS, one of them gives away the others",
          [unless(end, shown(end, output), *given(output), *SHARED)
           for end in each(["PSK"]) for output in OUTPUTS[1:]]),
], edits=[(f"F(MS, {label}, H5)", "F(MS, r_app_traffic, H5)") for label in ("secstate", "exporter", "resumption")],
    modes=["PSK"])

FIGURE = secrecy(End("KEM", "RESPONDER", "alice", "bob"), *kem_key("PQ"))
FIGURE_CELL = Cell("figure", ["KEM_KEY_PQ", "ENCAPSULATED_PQ"], [
    Claim(ATTACK, "the paper's figure: RATS from dAHS leaks, though the initiator's key and ss_R hold", [FIGURE]),
], edits=[("letfun RATS(MS: key, H5: bitstring) = F(MS,",
           "reduc forall k: key, ss_R: bitstring; dAHS_in(F(k, second_ak, ss_R)) = k [private].\n"
           "letfun RATS(MS: key, H5: bitstring) = F(dAHS_in(MS),")], modes=["KEM"])

KINDS = [f"{kind}_{half}" for kind in ("EPHEMERAL", "ENCAPSULATED", "KEM_KEY", "SIGNING_KEY") for half in HALVES]

HONEST_CELL = Cell("honest", [*KINDS, "QKD_KEY", "STATE", "SHARED"], [
    Claim(REACHED, f"each end finishes in mode {mode.lower()}, with every source and nothing revealed",
          [accepts(End(mode, "INITIATOR", "alice", "bob")), accepts(End(mode, "RESPONDER", "bob", "alice"))])
    for mode in MODES
], main="honest.pv")

SERVICE_VARIABLES = """ems: key, ems2: key, k: key, t: bitstring, t2: bitstring, serial: bitstring, id: bitstring,
    size: bitstring, near: name, far: name, a: bitstring, b: bitstring"""
NAMED = "event(Exposed(ems, terms(serial, id, size, near, far, a, sae(b))))"
UNNAMED = "event(Exposed(ems, terms(serial, id, size, near, far, a, nothing)))"
NAMED_WAYS = ["event(Revealed(ems))", "event(Dishonest(near, a))", "event(Dishonest(far, sae(b)))"]
UNNAMED_WAYS = [*NAMED_WAYS[:2], "event(Dishonest(far, b))"]
ONE_MEANING = "event(Delivered(ems, t, k)) && event(Delivered(ems2, t2, k)) ==> ems = ems2 && t = t2"


def exposed(premise: str, ways: Sequence[str]) -> str:
    return f"{premise} ==> {' || '.join(ways)}"


def all_but_one(premise: str, ways: Sequence[str]) -> Claim:
    return Claim(ATTACK, "  twin: once any one of the three is lost",
                 [exposed(premise, [way for way in ways if way != lost]) for lost in ways])


SERVICE_CELL = Cell("key-service", ["LINK"], [
    Claim(REACHED, "a node delivers a key", ["event(Delivered(ems, t, k)) ==> event(Revealed(ems))"]),
    Claim(PROVED, "ETSI 014: a key is secret while EMS is, and both SAEs are honest", [exposed(NAMED, NAMED_WAYS)]),
    all_but_one(NAMED, NAMED_WAYS),
    Claim(PROVED, "SKIP: the same, while every SAE of the far node is honest", [exposed(UNNAMED, UNNAMED_WAYS)]),
    all_but_one(UNNAMED, UNNAMED_WAYS),
    Claim(PROVED, "equal keys have the same stage, serial, ID, size, nodes and SAEs", [ONE_MEANING]),
], main="key_service.pv", variables=SERVICE_VARIABLES)

UNBOUND_CELL = Cell("key-service-unbound", ["LINK"], [
    Claim(ATTACK, "twin: a derivation without the slave SAE gives a third SAE the key",
          [exposed(NAMED, NAMED_WAYS), ONE_MEANING]),
], main="key_service.pv", variables=SERVICE_VARIABLES,
    edits=[("let k = served(link_EMS, t) in",
            "let terms(t1, t2, t3, t4, t5, t6, t7) = t in let k = served(link_EMS, (t1, t2, t3, t4, t5, t6)) in")])

BRIDGE_VARIABLES = "k: key, k1: key, origin: name, far: name, via: name, index: bitstring"
FOUND = "event(Uncovered(origin, far, via, k)) && event(Found(k))"
FORGED = revealed("LINK", "index")
BRIDGE_WAYS = ["event(Revealed(k))", "(event(Summed(k1, k)) && event(Revealed(k1)))", FORGED]
SAME_PAIR = "event(Uncovered(origin, far, via, k)) ==> event(DrawnFor(origin, far, k))"

BRIDGE_CELL = Cell("bridge", ["QKD_KEY", "LINK"], [
    Claim(REACHED, "an origin gets a key through one bridge, and through two",
          [f"event(Uncovered(alice, bob, {via}, k)) ==> {FORGED}" for via in ("last_bridge", "middle_bridge")]),
    Claim(PROVED, "the key is secret while it and each k1 that hid it are, though the links are read",
          [exposed(FOUND, BRIDGE_WAYS)]),
    all_but_one(FOUND, BRIDGE_WAYS),
    Claim(PROVED, "the origin's key is one that the last bridge drew for this pair", [f"{SAME_PAIR} || {FORGED}"]),
    Claim(ATTACK, "  twin: once a link is forged", [SAME_PAIR]),
], main="bridge.pv", variables=BRIDGE_VARIABLES)

K1_TWICE_CELL = Cell("bridge-k1-twice", ["QKD_KEY", "LINK"], [
    Claim(ATTACK, "twin: a k1 that hides two keys gives one away to the holder of the other",
          [exposed(FOUND, BRIDGE_WAYS)]),
], main="bridge.pv", variables=BRIDGE_VARIABLES,
    edits=[("new near_id: bitstring;", "let near_id = nothing in"),
           ("!MiddleBridge | !Origin(last_bridge) | !Origin(middle_bridge) | !FarSite", "!Origin(last_bridge)")])

PAD_VARIABLES = "ems: key, t: bitstring, names: bitstring, pads: bitstring"
SAME_PADS = "event(PadsHeld(ems, t, names, pads)) ==> event(PadsSent(ems, t, names, pads)) || event(Revealed(ems))"
PAD_SECRET = "event(PadExposed)"


def pad_cell(name: str, claims: Sequence[Claim], *edits: tuple[str, str]) -> Cell:
    return Cell(name, ["LINK"], claims, edits, main="key_service_pads.pv", variables=PAD_VARIABLES)


PAD_CELLS = [
    pad_cell("key-service-pads", [
        Claim(REACHED, "the slave's node holds keys",
              ["event(PadsHeld(ems, t, names, pads)) ==> event(Revealed(ems))"]),
        Claim(PROVED, "it holds them only for the master's terms, names and pads, while EMS is secret", [SAME_PADS]),
        Claim(PROVED, "a key is secret from the relays while EMS is",
              ["event(KeyExposed(ems)) ==> event(Revealed(ems))"]),
        Claim(PROVED, "an eavesdropper who has EMS and can invert the MAC gets no pad", [PAD_SECRET]),
    ]),
    pad_cell("key-service-no-check",
             [Claim(ATTACK, "twin: without the check, a relay gives the two ends different keys", [SAME_PADS])],
             ("if given = pad_mac(K, (name1, name2, name_A), (Q1, Q2)) then", "")),
    pad_cell("key-service-names-only", [Claim(ATTACK, "twin: so it does if the check has the IDs alone", [SAME_PADS])],
             ("F(K, check, (names, Q))", "F(K, check, names)")),
    pad_cell("key-service-no-mask", [Claim(ATTACK, "twin: without A, that eavesdropper gets the pads", [PAD_SECRET])],
             ("masked(pad_mac(K, names, (Q1, Q2)), A)", "pad_mac(K, names, (Q1, Q2))")),
]

CELLS = [
    HONEST_CELL,
    *(ephemeral_cell(half) for half in HALVES),
    QKD_CELL,
    QKD_IGNORED_CELL,
    MIXING_CELL,
    *FAULTY_MIXING_CELLS,
    STATE_CELL,
    BOTH_CHAINS_CELL,
    ONE_CHAIN_CELL,
    PSK_CELL,
    *(psk_forward_cell(half) for half in HALVES),
    *(kem_cell(half) for half in HALVES),
    *(signature_cell(half, other) for half in HALVES for other in HALVES),
    PASSIVE_SEPARATION_CELL,
    ACTIVE_SEPARATION_CELL,
    ONE_KEY_CELL,
    SHORT_HASH_CELL,
    LATER_CELL,
    FIGURE_CELL,
    SERVICE_CELL,
    UNBOUND_CELL,
    *PAD_CELLS,
    BRIDGE_CELL,
    K1_TWICE_CELL,
]
