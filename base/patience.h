/*
 * Decides whether the loop polls before it sleeps. Waking a core takes longer than a round trip
 * over loopback, so polling pays while events follow each other closely. An idle process never
 * polls.
 */
#pragma once

#include "base/util.h"

enum {
    PATIENCE_US = 200
};

/* Ready when zeroed. */
struct patience {
    unsigned score;
    uint64_t resume_us;
};

bool patience_allows(const struct patience *patience, uint64_t now_us);

/* How long the loop had to wait for an event, polling or asleep. */
void patience_note_wait(struct patience *patience, uint64_t waited_us);

/* A poll offers the core to others. This is for how long they took it. */
void patience_note_yield(struct patience *patience, uint64_t away_us, uint64_t now_us);
