/* The messages that open a link. */
#pragma once

#include "cluster/messages/payload.h"

enum {
    PROTOCOL_VERSION_OLDEST = 1, /* that this release speaks */
    PROTOCOL_VERSION = 2,
    PROTOCOL_FULL_KEEPER = 2, /* the first version with `is_full` in KEEPER_STATUS */
};

enum link_purpose {
    LINK_CONTROL = 1, /* leases and streams; never held up by data */
    LINK_DIRECT = 2,  /* ops under a lease or an epoch, which wait for no other node */
    LINK_THROUGH = 3, /* writes without a stream, which may wait for a hand-over */
    LINK_KEEPER = 4,
    LINK_REPAIR = 5,
    LINK_ADMIN = 6,
    LINK_CACHE = 7,
};

/* From the caller. */
struct hello {
    enum link_purpose purpose;
    char from[NAME_BYTES], to[NAME_BYTES];
    char volume[NAME_BYTES]; /* the Ceph volume whose coordinator it wants; otherwise empty */
    uint64_t incarnation;    /* random for each run of a process */
    uint64_t lock_id;        /* names the lock on the node's log; 0 without one */
    uint64_t boot_id;        /* of its kernel; 0 unless it is a client that can have users */
    uint64_t lease_ms;       /* must be the same on all nodes */
    uint64_t cluster_id;     /* the coordinator's id; 0 until the caller has learnt it */
    bool is_known;           /* this incarnation was welcomed before, or found its log in place */
    bool is_rejoining;       /* this incarnation has joined the coordinator with that id */
    struct payload fingerprint; /* on a control link; see conf/fingerprint.h */

    /* Set by the decoder. */
    unsigned version;  /* the newest that both sides speak */
    const char *fault; /* why the link must be refused, or NULL */
};

#define HELLO_FOREIGN_PROTOCOL "it does not speak Defer's cluster protocol"

struct welcome_message {
    unsigned version; /* that the link uses from now on */
    /* Only on a control link. */
    uint64_t cluster_id;
    uint64_t last_id; /* the coordinator's id counter: the last id that it has assigned */
};

struct refuse_message {
    bool is_final; /* waiting will not help */
    struct payload reason;
};
