/*
 * Messages between nodes. All share one header, and each type uses the fields that it needs.
 * docs/internals/protocol.md says which, and must change with this file.
 */
#pragma once

#include "base/codec.h"

enum {
    PROTOCOL_VERSION_OLDEST = 1, /* that this release speaks */
    PROTOCOL_VERSION = 2,
    /* The first version with each feature. */
    PROTOCOL_OBJECTIONS = 2, /* OBJECT, and REJOINING in a hello */
    PROTOCOL_RELOAD = 2,
    PROTOCOL_ACCEPT = 2,
    PROTOCOL_FULL_KEEPER = 2, /* CROWDED in a DUTY */
    PROTOCOL_OP_CREDIT = 2,   /* QUEUE_FULL, WANT_CREDIT and CREDIT */
    MESSAGE_HEADER_BYTES = 56,
    MESSAGE_BODY_BYTES_MAX = BLOCK_BYTES,
    /* What one node may have unanswered for one volume or stream. */
    ACQUIRES_MAX = 32,
    RECALLS_MAX = 32,
};

/* Beyond the blocks that it was asked for, a client gives up no more than their extent. */
#define LEASE_EXTENT_BYTES (4 * MIB)

enum message_type {
    /* Any link. */
    MESSAGE_HELLO = 1,
    MESSAGE_WELCOME = 2,
    MESSAGE_REFUSE = 3,
    MESSAGE_PING = 4,
    MESSAGE_DATA = 5,
    MESSAGE_REPLY = 6,

    /* A node's control link to the server: membership, */
    MESSAGE_RENEW = 10,
    MESSAGE_RENEWED = 11,
    MESSAGE_BYE = 12,
    MESSAGE_VOLUME = 13,
    MESSAGE_TERMS = 14,
    MESSAGE_OBJECT = 15,
    /* leases, */
    MESSAGE_ACQUIRE = 20,
    MESSAGE_GRANT = 21,
    MESSAGE_RECALL = 22,
    MESSAGE_YIELD = 23,
    MESSAGE_HAND_OVER = 24,
    MESSAGE_HANDED = 25,
    /* and streams. */
    MESSAGE_OPEN = 30,
    MESSAGE_DENY = 31,
    MESSAGE_ROSTER = 32,
    MESSAGE_CHANGE = 33,
    MESSAGE_SEAL = 34,
    MESSAGE_REPORT = 35,
    MESSAGE_DRAIN = 36,
    MESSAGE_DRAINED = 37,
    MESSAGE_DISCARD = 38,
    MESSAGE_DISCARDED = 39,

    /* Data links. */
    MESSAGE_OP = 40,
    MESSAGE_ELSEWHERE = 41,
    MESSAGE_QUEUE_FULL = 80,
    MESSAGE_WANT_CREDIT = 81,
    MESSAGE_CREDIT = 82,

    /* The directory, on the control link. */
    MESSAGE_HINTS = 42,
    MESSAGE_EVICTED = 43,
    MESSAGE_SINGLETS = 44,
    MESSAGE_SUSPECT = 45,
    MESSAGE_MOVED = 46,
    MESSAGE_SOLE = 47,
    MESSAGE_USING = 48,
    MESSAGE_USERS = 49,

    /* Keeper and supply links. */
    MESSAGE_DUTY = 50,
    MESSAGE_RECORD = 51,
    MESSAGE_CUT = 52,
    MESSAGE_ACK = 53,
    MESSAGE_SUPPLY = 54,
    MESSAGE_SUPPLIED = 55,
    MESSAGE_RECLAIM = 56,
    MESSAGE_PINNED = 57,
    MESSAGE_UNPIN = 58,
    MESSAGE_WITHDRAW = 59,

    /* deferctl's link, which also takes DRAIN and DISCARD. */
    MESSAGE_STATUS = 60,
    MESSAGE_ATTACH = 61,
    MESSAGE_ADOPT = 62,
    MESSAGE_RELOAD = 65,
    MESSAGE_ACCEPT_STORE = 66,
    MESSAGE_ACCEPT_STATE = 67,

    /* Cache links. FORWARD also goes to the server, on the direct link. */
    MESSAGE_LOOKUP = 70,
    MESSAGE_FOUND = 71,
    MESSAGE_MISSED = 72,
    MESSAGE_FORWARD = 73,
    MESSAGE_AGE = 74,
};

/* MESSAGE_OP has these for a read, and `enum op_flags` for the rest. */
enum read_flags {
    READ_SHARED = 1 << 0,      /* the reader takes part in cooperation */
    READ_HINTS = 1 << 1,       /* and wants hints for the blocks nearby */
    READ_LAST_RESORT = 1 << 2, /* the holders that it was sent to have failed it */
    READ_HAS_GUESTS = 1 << 3,  /* it may hold some of the blocks for others */
    READ_PEERS_FIRST = 1 << 4, /* it wants a holder even where the server has the block */
    READ_IN_TURN = 1 << 5,     /* the same while the server is busy, and each holder in turn */
    READ_BORROWED = 1 << 6,    /* it keeps no copy of what another client has */
    READ_RETURNS = 1 << 7,     /* it hands back blocks that the clients lose too early */
};

enum message_flags {
    MESSAGE_EXCLUSIVE = 1 << 0,  /* ACQUIRE, GRANT */
    MESSAGE_FINAL = 1 << 1,      /* CUT, REPORT: no write follows; REFUSE: do not try again */
    MESSAGE_DETACH = 1 << 2,     /* CUT: nothing at all follows */
    MESSAGE_FILL = 1 << 3,       /* RECORD: old data, for a new keeper */
    MESSAGE_CROWDED = 1 << 4,    /* ACK: please destage; DUTY: no room for another stream */
    MESSAGE_GAPS = 1 << 5,       /* REPORT: the copy lacks the data of some ranges */
    MESSAGE_AVAILABLE = 1 << 6,  /* DUTY */
    MESSAGE_READ_ONLY = 1 << 7,  /* VOLUME */
    MESSAGE_MASTER = 1 << 8,     /* DATA, FOUND: no other client answers for the block */
    MESSAGE_WITH_HINTS = 1 << 9, /* ACQUIRE, LOOKUP */
    MESSAGE_WITH_SOLE = 1 << 10, /* MOVED: tell a holder that is left alone */
    MESSAGE_DEPOSED = 1 << 11,   /* ROSTER: one with a new epoch is being saved */
    MESSAGE_REJOINING = 1 << 12, /* HELLO: this process has been a member of `cluster_id` */
    MESSAGE_TRIM = 1 << 15,      /* RECORD: these zeros must not be allocated */
};

/* The `code` of MESSAGE_OBJECT. */
enum objection {
    OBJECTION_FOREIGN =
        1,               /* the node's log has writes from another authority in this one's place */
    OBJECTION_NEWER = 2, /* the node knows `epoch`, which the authority has not handed out yet */
};

struct message {
    enum message_type type;
    unsigned flags;
    uint32_t code, length;
    uint64_t subject; /* the id of a volume or a stream */
    uint64_t epoch, id, offset, value;
    const uint8_t *body; /* of a received message: valid until its handler returns */
    size_t body_length;
};

void message_encode(const struct message *message, uint8_t header[MESSAGE_HEADER_BYTES]);

/* `body` points just past the header. Nothing is validated. */
void message_decode(struct message *message, const uint8_t header[MESSAGE_HEADER_BYTES]);

static inline struct decoder message_body(const struct message *message)
{
    return decoder_of(message->body, message->body_length);
}

/* Between 0 or a negative errno and `code`. An errno with no code of its own becomes EIO. */
uint32_t message_code_of(int result);
int message_result(const struct message *message);

enum link_purpose {
    LINK_CONTROL = 1, /* leases and streams; never held up by data */
    LINK_DIRECT = 2,  /* ops under a lease or an epoch, which wait for no other node */
    LINK_THROUGH = 3, /* writes without a stream, which may wait for a hand-over */
    LINK_KEEPER = 4,
    LINK_SUPPLY = 5,
    LINK_OPERATOR = 6,
    LINK_CACHE = 7,
};

struct hello {
    enum link_purpose purpose;
    char from[NAME_BYTES], to[NAME_BYTES];
    char volume[NAME_BYTES]; /* on Ceph, whose authority it wants; empty for the server's own */
    uint64_t life;           /* random for each run of a process */
    uint64_t lock_id;        /* names the lock on the node's log; 0 without one */
    uint64_t lease_ms;       /* must be the same on all nodes */
    uint64_t cluster_id;     /* the authority's id; 0 until it has told it */
    bool is_known;           /* this life was welcomed before, or its log is older than it */
    bool is_rejoining;       /* this life has joined the authority with that id */
    unsigned version;        /* of a received hello: the newest that both sides speak */
    /* On a control link: see conf/terms.h. Those of a received hello last as long as its body. */
    struct decoder terms;
};

/* The message refers to `body`. */
struct message hello_encode(const struct hello *hello, uint8_t body[MESSAGE_BODY_BYTES_MAX]);

/* Returns NULL, or why the message is no hello of a protocol version that this release speaks. */
const char *hello_decode(struct hello *hello, const struct message *message);
