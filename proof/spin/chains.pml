/*
 * The two SecState chains of a pair of nodes, as "State" in docs/protocol.md gives them. check.py runs it.
 *
 * A secret is a number: 0 is the empty state, call c makes c + 1, and SEED() stands for F(state, "seed", ""). A stage
 * succeeds if both ends hold the same number; ProVerif covers what lies below that. Each step is one that the library
 * takes under the state's lock. Any step may come next: so every delay, order and loss of a message is tried, and a
 * crash before and after every write. Only the number of calls, the thief's included, is bounded.
 *
 * By default both nodes seed and require continuity. These switches change the setting; the others each break a rule.
 *     THIEF          a party with every secret but the state calls and answers in either name
 *     ONE_PREFERS    one node has continuity = preferred
 *     RESETS         both have, and either may lose its state at any time
 *     FIRST_RELEASE  neither node seeds
 *     UPGRADES       one node or both start as the first release, and may be upgraded at any time
 *     DOWNGRADES     either may go back to it, once both know of a stage
 */
#ifndef CALLS
#define CALLS 3
#endif

#define EMPTY 0
#define SEED(state) ((state) + 16)
#define OTHER(n) (1 - (n))

typedef Chains { byte outbound, newer, older };
Chains memory[2], disk[2];
bool seeds[2];    /* it knows the extension: false for the first release */
bool required[2]; /* its continuity policy */
bool unsaved[2];  /* its outbound state may not be on its disk */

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
    byte state;            /* that m1 names, and then the one in use */
    byte offer;
    bool extension, open, answered, afresh;
    byte earlier;          /* a bit for each call whose m1 came before this one's */
    bool superseded;
#ifdef DROP_UNTAKEN
    bool untaken;          /* m1 had an offer, and R did not take it */
#endif
#ifdef RESETS
    bool alone;            /* nothing else has happened since it began */
#endif
};
Call call[CALLS];
byte calls;

bool known;     /* two nodes that seed have both stored one stage, and both know it */
bool intruded;  /* the thief was accepted before that, which nothing can prevent */

#define C call[c]
#define I (C.from)
#define R OTHER(C.from)
#define NEW (c + 1)

#define HOLDS(s, state) (s.newer == (state) || s.older == (state))
#define OFFER(s, n) (seeds[n] && s.outbound == EMPTY && s.newer != EMPTY -> SEED(s.newer) : EMPTY)

/* Whether a call from i, alone and undisturbed, would find a common state. */
#ifdef NO_OFFER
#define MEETS(si, sr, i) HOLDS(sr, si.outbound)
#else
#define MEETS(si, sr, i) (HOLDS(sr, si.outbound) || seeds[OTHER(i)] && OFFER(si, i) != EMPTY && HOLDS(sr, OFFER(si, i)))
#endif
/* The same, whether or not either end restarts first. */
#define REACHES(i) (MEETS(memory[i], memory[OTHER(i)], i) && MEETS(memory[i], disk[OTHER(i)], i) && \
                    MEETS(disk[i], memory[OTHER(i)], i) && MEETS(disk[i], disk[OTHER(i)], i))
#define SECRET(s) (s.outbound != EMPTY && !HOLDS(s, EMPTY))

hidden byte k;
hidden byte reaches, kept_out, unknown, healed; /* name the assertions, for check.py */

inline copy(to, source) { to.outbound = source.outbound; to.newer = source.newer; to.older = source.older }

inline end_call(n) {
    call[n].step = OVER; call[n].from = 0; call[n].i_there = 0; call[n].r_there = 0; call[n].i_thief = 0;
    call[n].r_thief = 0; call[n].state = 0; call[n].offer = 0; call[n].extension = 0; call[n].open = 0;
    call[n].answered = 0; call[n].afresh = 0; call[n].earlier = 0; call[n].superseded = 0;
#ifdef RESETS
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
    for (k : 0 .. CALLS - 1) {
        if
        :: call[k].from == n && !call[k].i_thief -> call[k].i_there = false
        :: call[k].from != n && !call[k].r_thief -> call[k].r_there = false
        :: else
        fi
    }
}

inline disturb() {
#ifdef RESETS
    for (k : 0 .. CALLS - 1) { call[k].alone = false }
#else
    skip
#endif
}

#define RUNS(c, n) (call[c].step != OVER && call[c].step <= I_SAVE && call[c].from == (n) && call[c].i_there && !call[c].i_thief)
#define BUSY(n) (RUNS(0, n) || RUNS(1, n) || RUNS(2, n) || RUNS(CALLS - 1, n))

inline begin(n) {
    c = calls; calls++;
    disturb();
#ifdef RESETS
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
    C.extension = seeds[n];
    C.open = seeds[n] && HOLDS(memory[n], EMPTY);
#ifndef NO_OFFER
    C.offer = OFFER(memory[n], n)
#endif
}

inline read_m1() {
    C.extension = C.extension && seeds[R];
    C.step = M2;
    if
    :: C.extension && C.offer != EMPTY && HOLDS(memory[R], C.offer) -> C.state = C.offer; C.answered = true
    :: else ->
        if
        :: HOLDS(memory[R], C.state)
        :: else ->
            if
            :: required[I] || required[R] -> C.r_there = false
            :: else -> C.state = EMPTY; C.afresh = true
            fi
        fi
    fi;
#ifdef DROP_UNTAKEN
    C.untaken = C.offer != EMPTY && C.state != C.offer;
#endif
    C.offer = 0;
    C.answered = C.answered || C.extension && (C.state == EMPTY || C.open);
    for (k : 0 .. CALLS - 1) {
        if
        :: k != c && call[k].from == I && (call[k].step == M2 || call[k].step == MAC) -> C.earlier = C.earlier | 1 << k
        :: else
        fi
    }
}

inline responder_commits() {
    if
    :: C.superseded -> C.r_there = false
    :: !C.superseded && !C.afresh && !HOLDS(memory[R], C.state) ->
        if
#ifndef LET_OVERTAKEN_IN
        :: C.state != EMPTY || required[R] || !seeds[R] -> C.r_there = false
#else
        :: C.state != EMPTY -> C.r_there = false
#endif
        :: else /* overtaken: the older state stays */
        fi
    :: else -> memory[R].older = C.state
    fi;
    if
    :: C.r_there ->
        memory[R].newer = NEW;
#ifndef NO_TURNS
        for (k : 0 .. CALLS - 1) {
            if :: (C.earlier & 1 << k) && call[k].step != OVER -> call[k].superseded = true :: else fi
        }
#endif
        C.earlier = 0;
        if
#ifndef NO_RESEEDING
        :: C.extension && C.afresh -> memory[R].outbound = EMPTY
#endif
#ifndef NO_CATCHING_UP
        :: C.extension && !C.open && C.state != EMPTY && memory[R].outbound == EMPTY -> memory[R].outbound = SEED(C.state)
#endif
        :: else
        fi;
#ifdef DROP_AT_ONCE
        if :: C.extension && memory[R].older == EMPTY -> memory[R].older = NEW :: else fi;
#endif
        if :: C.i_thief -> kept_out = !known; assert(kept_out); intruded = true :: else fi;
        C.step = R_SAVE
    :: else
    fi
}

inline initiator_commits() {
    if
#ifndef LET_OVERTAKEN_IN
    :: required[I] && C.state == EMPTY && memory[I].outbound != EMPTY -> C.i_there = false
#endif
    :: else ->
        memory[I].outbound = NEW;
        unsaved[I] = true;
#ifdef DROP_UNTAKEN
        if :: C.answered && C.untaken -> memory[I].newer = EMPTY :: else fi;
#endif
#ifndef NO_SEED
        if :: C.answered && memory[I].newer == EMPTY -> memory[I].newer = SEED(NEW) :: else fi;
        if :: C.answered && (memory[I].older == EMPTY || C.afresh) -> memory[I].older = SEED(NEW) :: else fi;
#endif
        if :: C.r_thief -> kept_out = !known; assert(kept_out); intruded = true :: else fi;
        C.step = I_SAVE
    fi
}

inline take_receipt() {
    if
    :: C.answered && memory[R].newer == NEW ->
        if :: memory[R].older == EMPTY -> memory[R].older = NEW :: else fi;
#ifndef NO_SEED
        if :: (C.open || C.afresh) && memory[R].outbound == EMPTY -> memory[R].outbound = SEED(NEW) :: else fi
#endif
    :: else
    fi
}

inline advance() {
    if
    :: C.step == M1 -> read_m1()
    :: C.step == M2 -> C.step = MAC
    :: C.step == MAC -> responder_commits()
    :: C.step == R_SAVE -> copy(disk[R], memory[R]); C.step = LAST
    :: C.step == LAST -> initiator_commits()
    :: C.step == I_SAVE -> copy(disk[I], memory[I]); unsaved[I] = false; C.step = RECEIPT
    :: C.step == RECEIPT -> take_receipt(); C.step = R_SAVE2
    :: C.step == R_SAVE2 ->
        if :: C.answered -> copy(disk[R], memory[R]) :: else fi;
#ifdef FIRST_RELEASE
        known = true;
#else
        known = known || C.extension;
#endif
#ifdef RESETS
        healed = !(C.alone && C.afresh) || REACHES(0) && REACHES(1) && SECRET(disk[0]) && SECRET(disk[1]);
        assert(healed);
#endif
        C.r_there = false
    fi
}

inline check() {
    sweep();
#ifndef RESETS
    reaches = intruded || REACHES(0) && REACHES(1);
    assert(reaches);
#endif
#ifdef NEVER_KNOWN
    unknown = !known;
    assert(unknown);
#endif
    c = 0; n = 0
}

#define EACH_CALL if :: c = 0 :: c = 1 :: c = 2 :: CALLS > 3 -> c = 3 fi
#define EACH_NODE if :: n = 0 :: n = 1 fi

active proctype pair() {
    byte c, n;

    atomic {
#if defined FIRST_RELEASE
        skip;
#elif defined UPGRADES
        if :: seeds[0] = true :: skip fi;
#else
        seeds[0] = true; seeds[1] = true;
#endif
#ifndef RESETS
        required[0] = true;
#ifndef ONE_PREFERS
        required[1] = true
#endif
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
    :: atomic {
        !intruded -> EACH_NODE;
        if
        :: d_step { restart(n); disturb(); check() }
        /* listen and connect read the state from the disk anew, between a stage and its receipt too. */
        :: d_step {
            !BUSY(n) -> copy(memory[n], disk[n]); unsaved[n] = false;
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
        :: d_step { !seeds[n] -> restart(n); seeds[n] = true; check() }
#endif
#ifdef DOWNGRADES
        :: d_step { known && seeds[n] -> restart(n); seeds[n] = false; check() }
#endif
#ifdef RESETS
        :: d_step { disk[n].outbound = 0; disk[n].newer = 0; disk[n].older = 0; restart(n); disturb(); check() }
#endif
#ifdef THIEF
        /* It has every secret but the state. It calls in n's name, with or without the extension, or answers n. */
        :: calls < CALLS -> d_step { begin(n); C.i_thief = true }
           if :: C.extension = true :: C.extension = true; C.open = true :: skip fi;
           d_step { check() }
        :: calls < CALLS && !BUSY(n) && memory[n].outbound == EMPTY ->
           d_step { write_m1(n); C.r_thief = true; C.offer = 0; C.step = LAST; check() }
#endif
        fi
    }
    od
}
