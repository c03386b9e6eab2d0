/*
 * The two SecState chains of a pair of nodes, as "State" in docs/protocol.md gives them. check.py runs it.
 *
 * A secret is a number: 0 is the empty state, each call makes the next, and SEED() stands for F(state, "seed", ""). A
 * stage succeeds if both ends hold the same numbers; ProVerif covers what lies below that. Each step is one that the
 * library takes under the state's lock. Any step may come next: so every delay, order and loss of a message is tried,
 * and a crash before and after every write. Only the number of calls, the thief's included, is bounded.
 *
 * By default the nodes have never met, and both require continuity. These switches change the setting, and the others
 * each break a rule.
 *     THIEF        a party with every secret but the state calls and answers in either name
 *     OLD_COPY     with THIEF: it also has a copy of either node's state, after which any two stages ran
 *     ONE_PREFERS  one node has continuity = preferred
 *     LOSSES       both have, and either may lose its state at any time
 *     UPGRADES     one node or both run version 1, which lacks the extension, and may be upgraded at any time
 *     PARTED       version 1 has left node 1's chain without a common state, and node 0's with one
 *     RECOVERY     node 1 has lost its state, or has that of a backup. Node 0 is reset once, or gets a new card of it
 */
#if defined OLD_COPY || defined RECOVERY
#define TOKENS /* and the search begins after some stages */
#endif
#if !defined CALLS && defined TOKENS
#define CALLS 2
#elif !defined CALLS
#define CALLS 3
#endif

#define EMPTY 0
#define SEED(state) ((state) + 16)
#define OTHER(n) (1 - (n))

typedef Stored {
    byte outbound, former, newer, older;
    bool binds;    /* the peer's last stage had the extension */
    bool replaced; /* the root of the peer's last stage is no longer trusted */
    /* Each token key counts from its own multiple of 20; 0 is no key. Only the first key's token is kept track of. */
    byte count, token
};
Stored memory[2], disk[2], copied;
bool knows[2];    /* it knows the extension: false for version 1 */
bool required[2]; /* its continuity policy */
bool unsaved[2];  /* its outbound state may not be on its disk */
bool current[2];  /* it has accepted a stage since it started */

/* What a call waits for. */
#define OVER 0
#define M1 1      /* R reads m1 */
#define M2 2      /* I reads m2, and sends its MAC */
#define MAC 3     /* R commits */
#define R_SAVE 4  /* R writes, and sends the last message */
#define LAST 5    /* I commits */
#define I_SAVE 6  /* I writes, and sends its receipt */
#define RECEIPT 7 /* R takes the receipt */
#define R_SAVE2 8 /* R writes again */

typedef Call {
    byte step;
    bit from;
    bool i_there, r_there; /* the end has neither given up nor crashed */
    bool i_thief, r_thief;
    bool i_moved, r_moved; /* the end's state has changed since m1 */
    byte state;            /* that m1 names, and then the one in use */
    byte second;           /* m1's offer, or else its former state */
    byte newer, older;     /* that m1 names of the other chain */
    byte bound;            /* the one of these in use */
    bool extension, may_start_afresh, open, answered, afresh, reseeds;
    byte i_token, r_token; /* that the end issues, or in a stage afresh proves */
    byte earlier;          /* a bit for each call whose m1 came before this one's */
    bool superseded;
#ifdef DROP_UNTAKEN
    bool untaken;          /* m1 had an offer, and R did not take it */
#endif
#ifdef LOSSES
    bool alone;            /* nothing else has happened since it began */
#endif
};
Call call[CALLS];
byte calls;
byte past; /* the stages that ran before the search began */

bool known;    /* both nodes have stored one stage, and both know it */
bool intruded; /* the thief was accepted before that, which nothing can prevent */
bool apart;    /* the operator of node 0 has yet to act */

#define C call[c]
#define I (C.from)
#define R OTHER(C.from)
#define NEW (past + c + 1)

#define HOLDS(s, state) (s.newer == (state) || s.older == (state))
#define IS_OPEN(s) (s.outbound == EMPTY && HOLDS(s, EMPTY))
#ifdef NO_OFFER
#define OFFER(s) EMPTY
#else
#define OFFER(s) (s.outbound == EMPTY && s.newer != EMPTY -> SEED(s.newer) : EMPTY)
#endif

/* Whether node n, with state s, agrees to start afresh, if its peer proves this token. */
#ifdef NO_TOKENS
#define BEHIND(s, proved) false
#elif defined ANY_TOKEN
#define BEHIND(s, proved) ((proved) != 0)
#else
#define BEHIND(s, token) (s.count != 0 && (token) > s.count && (token) < s.count + 10)
#endif
#define MAY(n, s) (!required[n] || knows[n] && (IS_OPEN(s) || s.replaced))
#define AGREES(n, s, running, token) (MAY(n, s) || !(running) && BEHIND(s, token))

#ifdef NO_RESEEDING
#define RESEEDS(s) false
#else
#define RESEEDS(s) (!s.binds)
#endif

/* Whether a call from i, alone and undisturbed, would succeed. */
#define BOTH_KNOW (knows[0] && knows[1])
#define JOINED(si, sr) (HOLDS(sr, si.outbound) || OFFER(si) != EMPTY && HOLDS(sr, OFFER(si)) || \
                        BOTH_KNOW && si.former != EMPTY && HOLDS(sr, si.former))
#ifdef NO_BINDING
#define MEETS(si, sr) JOINED(si, sr)
#else
#define MEETS(si, sr) (JOINED(si, sr) && (!BOTH_KNOW || JOINED(sr, si)))
#endif
#ifdef RECOVERY
#define SUCCEEDS(i, si, sr, ri, rr) (MEETS(si, sr) || AGREES(i, si, ri, sr.token) && AGREES(OTHER(i), sr, rr, si.token))
#elif defined PARTED
#define SUCCEEDS(i, si, sr, ri, rr) (MEETS(si, sr) || !known && (i == 1 || JOINED(si, sr) && RESEEDS(sr) && !si.binds))
#else
#define SUCCEEDS(i, si, sr, ri, rr) MEETS(si, sr)
#endif
/* The same, whether or not either end restarts first. */
inline try_calls() {
    for (k : 0 .. 1) {
        reaches = reaches && SUCCEEDS(k, memory[k], memory[OTHER(k)], current[k], current[OTHER(k)]);
        reaches = reaches && SUCCEEDS(k, memory[k], disk[OTHER(k)], current[k], false);
        reaches = reaches && SUCCEEDS(k, disk[k], memory[OTHER(k)], false, current[OTHER(k)]);
        reaches = reaches && SUCCEEDS(k, disk[k], disk[OTHER(k)], false, false)
    }
}
#define SECRET(s) (s.outbound != EMPTY && !HOLDS(s, EMPTY))

hidden byte k;
hidden byte reaches, kept_out, unknown, healed; /* name the assertions, for check.py */

inline copy(to, source) {
    to.outbound = source.outbound; to.former = source.former; to.newer = source.newer; to.older = source.older;
    to.binds = source.binds; to.replaced = source.replaced; to.count = source.count; to.token = source.token
}

inline forget_chains(s) { s.outbound = EMPTY; s.former = EMPTY; s.newer = EMPTY; s.older = EMPTY }
inline reset(s) { forget_chains(s); s.binds = false; s.replaced = false; s.count = 0 }
inline lose(s) { reset(s); s.token = 0 }

inline end_call(n) {
    call[n].step = OVER; call[n].from = 0; call[n].i_there = 0; call[n].r_there = 0; call[n].i_thief = 0;
    call[n].r_thief = 0; call[n].i_moved = 0; call[n].r_moved = 0; call[n].state = 0; call[n].second = 0;
    call[n].newer = 0; call[n].older = 0; call[n].bound = 0; call[n].extension = 0; call[n].may_start_afresh = 0;
    call[n].open = 0; call[n].answered = 0; call[n].afresh = 0; call[n].i_token = 0; call[n].r_token = 0;
    call[n].earlier = 0; call[n].superseded = 0; call[n].reseeds = 0;
#ifdef LOSSES
    call[n].alone = 0
#endif
}

/* What an end has sent may still arrive. A call is over once an end that has gone would have to act. */
inline sweep() {
    for (k : 0 .. CALLS - 1) {
        if
        :: !call[k].i_there && (call[k].step <= M2 || call[k].step == LAST || call[k].step == I_SAVE) ||
           !call[k].r_there && call[k].step != LAST && call[k].step != I_SAVE -> end_call(k)
        :: else
        fi
    }
}

/* Its disk becomes its memory again. */
inline restart(n) {
    copy(memory[n], disk[n]);
    unsaved[n] = false;
    current[n] = false;
    for (k : 0 .. CALLS - 1) {
        if
        :: call[k].from == n && !call[k].i_thief -> call[k].i_there = false
        :: call[k].from != n && !call[k].r_thief -> call[k].r_there = false
        :: else
        fi
    }
}

inline disturb() {
#ifdef LOSSES
    for (k : 0 .. CALLS - 1) { call[k].alone = false }
#else
    skip
#endif
}

/* Only a stage that gives a chain up asks whether a state has moved. */
#define GIVES_UP(k) (call[k].afresh || call[k].reseeds)
inline move(n) {
    for (k : 0 .. CALLS - 1) {
        if
        :: call[k].from == n && (call[k].step == M1 || GIVES_UP(k) && call[k].step <= LAST) -> call[k].i_moved = true
        :: call[k].from != n && GIVES_UP(k) && call[k].step <= MAC -> call[k].r_moved = true
        :: else
        fi
    }
}

#define RUNS(c, n) (call[c].step != OVER && call[c].step <= I_SAVE && call[c].from == (n) && call[c].i_there && !call[c].i_thief)
#define BUSY(n) (RUNS(0, n) || RUNS(1, n) || RUNS(CALLS - 1, n))

inline begin(n) {
    c = calls; calls++;
    disturb();
#ifdef LOSSES
    C.alone = true;
    for (k : 0 .. CALLS - 1) { C.alone = C.alone && call[k].step == OVER }
#endif
    C.from = n; C.i_there = true; C.r_there = true; C.step = M1
}

inline write_m1(n) {
    begin(n);
#ifndef USE_UNSAVED
    if :: unsaved[n] -> copy(disk[n], memory[n]); unsaved[n] = false :: else fi;
#endif
    C.state = memory[n].outbound;
    C.second = (C.state == EMPTY -> OFFER(memory[n]) : memory[n].former);
    C.newer = memory[n].newer;
    C.older = memory[n].older;
    C.extension = knows[n];
    C.may_start_afresh = MAY(n, memory[n]);
    C.open = HOLDS(memory[n], EMPTY)
}

/* Version 1 binds nothing, so a thief would like to pass for it. */
#ifdef NO_MEMORY_OF_BINDING
#define INSISTS(n) false
#else
#define INSISTS(n) (memory[n].binds && !MAY(n, memory[n]))
#endif
#define NAMED(state) (C.newer == (state) || C.older == (state))

inline start_afresh() {
    C.state = EMPTY; C.bound = EMPTY; C.afresh = true; C.answered = true
}

inline sent_m2() {
    C.second = 0; C.newer = 0; C.older = 0; C.may_start_afresh = 0;
    C.i_moved = C.i_moved && GIVES_UP(c);
    C.step = M2
}

inline read_m1() {
    C.extension = C.extension && knows[R];
#ifdef DROP_UNTAKEN
    C.untaken = C.state == EMPTY && C.second != EMPTY && !HOLDS(memory[R], C.second);
#endif
    if
    :: C.state == EMPTY && C.second != EMPTY && HOLDS(memory[R], C.second) -> C.state = C.second; C.answered = true
    :: else ->
        if
        :: HOLDS(memory[R], C.state)
        :: !HOLDS(memory[R], C.state) && C.extension && C.second != EMPTY && HOLDS(memory[R], C.second) ->
            C.state = C.second
        :: else -> C.afresh = true
        fi
    fi;
#ifndef NO_BINDING
    if
    :: !C.extension -> C.afresh = C.afresh || INSISTS(R)
    :: C.extension && OFFER(memory[R]) != EMPTY && NAMED(OFFER(memory[R])) -> C.bound = OFFER(memory[R])
    :: else ->
        if
        :: NAMED(memory[R].outbound) -> C.bound = memory[R].outbound
        :: !NAMED(memory[R].outbound) && memory[R].former != EMPTY && NAMED(memory[R].former) ->
            C.bound = memory[R].former
        :: else -> C.reseeds = !C.afresh && C.state != EMPTY && RESEEDS(memory[R]); C.afresh = !C.reseeds
        fi
    fi;
#endif
    if
    :: C.afresh ->
        start_afresh();
        C.r_token = (C.extension -> memory[R].token : 0);
        C.r_there = C.extension || C.may_start_afresh && MAY(R, memory[R])
    :: else -> C.answered = C.answered || C.state == EMPTY || C.open || C.reseeds
    fi;
    sent_m2();
    for (k : 0 .. CALLS - 1) {
        if
        :: k != c && call[k].from == I && (call[k].step == M2 || call[k].step == MAC) -> C.earlier = C.earlier | 1 << k
        :: else
        fi
    }
}

#ifdef TOKENS
#define ISSUE(n) (C.extension && memory[n].count != 0 -> memory[n].count + 1 : 0)
#else
#define ISSUE(n) 0
#endif
#ifdef IGNORE_MOVES
#define MOVED(n, moved) false
#else
#define MOVED(n, moved) (knows[n] && moved)
#endif

/* A refusal changes nothing at either end, so the model ends the call there. */
inline read_m2() {
    if
    :: C.i_thief
    :: !C.i_thief && C.afresh ->
        C.i_there = !MOVED(I, C.i_moved) && AGREES(I, memory[I], current[I], C.r_token);
        C.i_token = (C.extension -> memory[I].token : 0)
    :: else ->
        C.i_there = (C.extension && !C.reseeds || !INSISTS(I)) && !(C.reseeds && C.i_moved);
        C.i_token = ISSUE(I)
    fi;
    C.r_token = 0;
    if :: C.i_there -> C.step = (C.r_thief -> LAST : MAC) :: else fi
}

/* What both ends do first when they commit. After this, a stage afresh is a first contact. */
inline accept(n, issued) {
    if
    :: C.afresh && knows[n] && !IS_OPEN(memory[n]) -> forget_chains(memory[n])
    :: else
    fi;
    memory[n].binds = C.extension && !C.reseeds;
    memory[n].replaced = false;
#ifdef TOKENS
    current[n] = true;
    memory[n].count = (C.afresh || memory[n].count == 0 -> 20 * NEW : memory[n].count + 1);
    if :: !C.afresh && issued / 20 == 1 -> memory[n].token = issued :: else fi;
#endif
    move(n)
}

#define OVERTAKEN_AFRESH(n, moved) (MOVED(n, moved) && (C.reseeds || C.afresh && !IS_OPEN(memory[n])))
#ifdef LET_OVERTAKEN_IN
#define STRICT(n) false
#else
#define STRICT(n) required[n]
#endif

inline responder_commits() {
    if
    :: C.superseded || OVERTAKEN_AFRESH(R, C.r_moved) || C.afresh && !AGREES(R, memory[R], current[R], C.i_token) ||
       !C.afresh && !HOLDS(memory[R], C.state) && (C.state != EMPTY || STRICT(R)) -> C.r_there = false
    :: else ->
        C.r_token = (C.afresh -> 0 : ISSUE(R));
        accept(R, C.i_token);
        /* After an overtaken stage the older state stays. */
        if :: C.afresh || HOLDS(memory[R], C.state) -> memory[R].older = C.state :: else fi;
        memory[R].newer = NEW;
#ifndef NO_TURNS
        for (k : 0 .. CALLS - 1) {
            if :: (C.earlier & 1 << k) && call[k].step != OVER -> call[k].superseded = true :: else fi
        }
#endif
        C.earlier = 0; C.i_token = 0; C.r_moved = 0;
        if
        :: GIVES_UP(c) -> memory[R].outbound = EMPTY; memory[R].former = EMPTY
#ifndef NO_CATCHING_UP
        :: !C.reseeds && !C.open && C.state != EMPTY && memory[R].outbound == EMPTY -> memory[R].outbound = SEED(C.state)
#endif
        :: else
        fi;
#ifndef KEEP_OLD_STATES
        if :: C.bound != EMPTY && C.bound == memory[R].outbound -> memory[R].former = EMPTY :: else fi;
#endif
#ifdef DROP_AT_ONCE
        if :: memory[R].older == EMPTY -> memory[R].older = NEW :: else fi;
#endif
        if :: C.i_thief -> kept_out = !known; assert(kept_out); intruded = true :: else fi;
        C.step = R_SAVE
    fi
}

inline initiator_commits() {
    if
    :: OVERTAKEN_AFRESH(I, C.i_moved) || !C.afresh && STRICT(I) && C.state == EMPTY && memory[I].outbound != EMPTY ->
        C.i_there = false
    :: else ->
        accept(I, C.r_token);
        memory[I].outbound = NEW;
        memory[I].former = (knows[I] -> C.state : EMPTY);
        unsaved[I] = true;
#ifdef DROP_UNTAKEN
        if :: C.answered && C.untaken -> memory[I].newer = EMPTY :: else fi;
#endif
#ifndef NO_SEED
        if :: C.answered && (memory[I].newer == EMPTY || C.reseeds) -> memory[I].newer = SEED(NEW) :: else fi;
        if :: C.answered && (memory[I].older == EMPTY || GIVES_UP(c)) -> memory[I].older = SEED(NEW) :: else fi;
#endif
#ifndef KEEP_OLD_STATES
        if :: C.bound != EMPTY && C.bound == memory[I].newer -> memory[I].older = C.bound :: else fi;
#endif
        if :: C.r_thief -> kept_out = !known; assert(kept_out); intruded = true :: else fi;
        C.state = 0; C.bound = 0; C.r_token = 0; C.i_moved = 0;
        C.step = I_SAVE
    fi
}

inline take_receipt() {
    if
    :: C.answered && memory[R].newer == NEW ->
        if :: memory[R].older == EMPTY -> memory[R].older = NEW :: else fi;
#ifndef NO_SEED
        if :: (C.open || GIVES_UP(c)) && memory[R].outbound == EMPTY -> memory[R].outbound = SEED(NEW) :: else fi;
#endif
        move(R)
    :: else
    fi
}

inline advance() {
    if
    :: C.step == M1 -> read_m1()
    :: C.step == M2 -> read_m2()
    :: C.step == MAC -> responder_commits()
    :: C.step == R_SAVE -> copy(disk[R], memory[R]); C.step = LAST
    :: C.step == LAST -> initiator_commits()
    :: C.step == I_SAVE -> copy(disk[I], memory[I]); unsaved[I] = false; C.step = RECEIPT
    :: C.step == RECEIPT -> take_receipt(); C.step = R_SAVE2
    :: C.step == R_SAVE2 ->
        if :: C.answered -> copy(disk[R], memory[R]) :: else fi;
        known = true;
#ifdef LOSSES
        reaches = SECRET(disk[0]) && SECRET(disk[1]);
        try_calls();
        healed = !(C.alone && C.afresh) || reaches;
        assert(healed);
#endif
        C.r_there = false
    fi
}

inline check() {
    sweep();
#ifndef LOSSES
    reaches = true;
    try_calls();
    reaches = reaches || intruded || apart;
    assert(reaches);
#endif
#ifdef NEVER_KNOWN
    unknown = !known || apart;
    assert(unknown);
#endif
    c = 0; n = 0
}

#define EACH_CALL if :: c = 0 :: c = 1 :: CALLS > 2 -> c = 2 fi
#define EACH_NODE if :: n = 0 :: n = 1 fi

/* One undisturbed stage, in either direction, before the search begins. */
inline past_stage() {
    EACH_NODE;
    d_step {
        write_m1(n);
        do
        :: C.step != OVER -> advance(); sweep()
        :: else -> break
        od;
        calls = 0; past++
    }
}

#define COPIED(state) ((state) == copied.outbound || (state) == copied.former || HOLDS(copied, state))
#define THIEF_HAS(state) ((state) == EMPTY || COPIED(state) || (state) > 16 && COPIED((state) - 16))
#ifdef NO_BINDING
#define THIEF_BINDS true
#else
#define THIEF_BINDS (THIEF_HAS(C.newer) || THIEF_HAS(C.older))
#endif
/* The thief names any state that it has. */
#define PICK(to, a, b) if :: THIEF_HAS(a) -> to = a :: THIEF_HAS(b) -> to = b :: to = EMPTY fi

active proctype pair() {
    byte c, n, stages;

    atomic {
#ifdef UPGRADES
        if :: knows[0] = true :: skip fi;
#else
        knows[0] = true; knows[1] = true;
#endif
#ifndef LOSSES
        required[0] = true;
#ifndef ONE_PREFERS
        required[1] = true;
#endif
#endif
#ifdef TOKENS
        /* One stage or two, then the copy, and then two more. A backup may also be one stage old, or three. */
        if :: stages = 3 :: stages = 4 fi;
        do
        :: past + 2 == stages && copied.count == 0 ->
#ifdef RECOVERY
            copy(copied, disk[1]);
            if :: stages-- :: stages++ :: skip fi
#else
            EACH_NODE; copy(copied, disk[n])
#endif
        :: past == stages -> break
        :: else -> past_stage()
        od;
        stages = 0; n = 0;
#endif
#ifdef PARTED
        d_step {
            past = 3; disk[0].outbound = 1; disk[1].newer = 1; disk[1].older = 1;
            disk[1].outbound = 2; disk[0].newer = 3; disk[0].older = 3; copy(memory[0], disk[0]); copy(memory[1], disk[1])
        }
#endif
#ifdef RECOVERY
        if :: copy(disk[1], copied) :: lose(disk[1]) fi;
        d_step { lose(copied); restart(1); known = false; apart = !MEETS(disk[0], disk[1]) }
#endif
    }
end:
    do
    :: atomic { !intruded && calls < CALLS && !BUSY(0) -> d_step { write_m1(0); check() } }
    :: atomic { !intruded && calls < CALLS && !BUSY(1) -> d_step { write_m1(1); check() } }
    :: atomic {
        !intruded -> EACH_CALL;
        if
        :: d_step { C.step != OVER -> advance(); check() }
        /* An end gives up: a message is lost, or a write fails. */
        :: d_step { C.step != OVER -> C.i_there = false; check() }
        :: d_step { C.step != OVER -> C.r_there = false; check() }
        :: else -> c = 0
        fi
    }
#ifdef RECOVERY
    :: d_step { apart -> reset(disk[0]); restart(0); apart = false; check() }
    :: d_step { apart -> disk[0].replaced = true; memory[0].replaced = true; apart = false; check() }
#endif
    :: atomic {
        !intruded -> EACH_NODE;
        if
        :: d_step { restart(n); disturb(); check() }
        /* listen and connect read the state from the disk anew, between a stage and its receipt too. */
        :: d_step {
            !BUSY(n) -> copy(memory[n], disk[n]); unsaved[n] = false; current[n] = false;
            for (k : 0 .. CALLS - 1) {
                if
                :: call[k].from != n && !call[k].r_thief && call[k].step != M1 &&
                   (call[k].step <= R_SAVE || call[k].step == R_SAVE2) -> call[k].r_there = false
                :: else
                fi
            }
            check()
        }
#ifdef UPGRADES
        :: d_step { !knows[n] -> restart(n); knows[n] = true; check() }
#endif
#ifdef LOSSES
        :: d_step { lose(disk[n]); restart(n); disturb(); check() }
#endif
#ifdef THIEF
        /* It calls in n's name, with or without the extension. */
        :: calls < CALLS -> d_step { begin(n); C.i_thief = true; C.may_start_afresh = true; C.i_token = copied.token }
           PICK(C.state, memory[R].newer, memory[R].older);
           PICK(C.newer, memory[R].outbound, memory[R].former);
           if :: C.extension = true :: skip fi;
           if :: C.open = true :: skip fi;
           d_step { check() }
        /* It answers n, from states that it has or afresh. */
        :: calls < CALLS && !BUSY(n) -> d_step { write_m1(n); C.r_thief = true }
           if :: C.extension = false :: skip fi;
           if
           :: C.extension || C.may_start_afresh -> start_afresh(); C.r_token = (C.extension -> copied.token : 0)
           :: (THIEF_HAS(C.state) || C.second != EMPTY && THIEF_HAS(C.second)) && (!C.extension || THIEF_BINDS)
           :: C.extension && C.state != EMPTY && THIEF_HAS(C.state) -> C.reseeds = true
           :: C.i_there = false
           fi;
           d_step { sent_m2(); check() }
#endif
        fi
    }
    od
}
