/*
 * Lists all messages between nodes. Each has its own struct in one of the headers below, and a row
 * in table.c that maps its fields to the wire. Update docs/internals/protocol.md whenever those
 * change.
 */
#pragma once

#include "cluster/messages/admin.h"
#include "cluster/messages/cache.h"
#include "cluster/messages/changes.h"
#include "cluster/messages/handshake.h"
#include "cluster/messages/leases.h"
#include "cluster/messages/membership.h"
#include "cluster/messages/ops.h"
#include "cluster/messages/permission.h"
#include "cluster/messages/replication.h"
#include "cluster/messages/streams.h"

/* A type's value is its number on the wire. A few numbers have a second meaning on other links or
 * in the other direction. The type for that meaning is the number plus this offset. */
#define SECOND_MEANING 128

/* The type, its number, and its member in `struct message`, which is a `struct MEMBER_message`. */
/* clang-format off */
#define EACH_MESSAGE_WITH_FIELDS(X)                                                                \
    X(MESSAGE_WELCOME, 2, welcome)                                                                 \
    X(MESSAGE_REFUSE, 3, refuse)                                                                   \
    X(MESSAGE_DATA, 5, data)                                                                       \
    X(MESSAGE_ADMIN_TEXT, 5 + SECOND_MEANING, admin_text)                                          \
    X(MESSAGE_REPLY, 6, reply)                                                                     \
    X(MESSAGE_ADMIN_REPLY, 6 + SECOND_MEANING, admin_reply)                                        \
    X(MESSAGE_RENEW, 10, renew)                                                                    \
    X(MESSAGE_RENEWED, 11, renewed)                                                                \
    X(MESSAGE_VOLUME, 13, volume)                                                                  \
    X(MESSAGE_FINGERPRINT, 14, fingerprint)                                                        \
    X(MESSAGE_FINGERPRINT_REPLY, 14 + SECOND_MEANING, fingerprint_reply)                           \
    X(MESSAGE_OBJECTION, 15, objection)                                                            \
    X(MESSAGE_ACQUIRE, 20, acquire)                                                                \
    X(MESSAGE_GRANT, 21, grant)                                                                    \
    X(MESSAGE_RECALL, 22, recall)                                                                  \
    X(MESSAGE_YIELD, 23, yield)                                                                    \
    X(MESSAGE_HAND_OVER, 24, hand_over)                                                            \
    X(MESSAGE_HANDED_OVER, 25, handed_over)                                                        \
    X(MESSAGE_OPEN, 30, open)                                                                      \
    X(MESSAGE_DENY, 31, deny)                                                                      \
    X(MESSAGE_REPLICA_SET, 32, replica_set)                                                        \
    X(MESSAGE_SET_CHANGE, 33, set_change)                                                          \
    X(MESSAGE_SEAL, 34, seal)                                                                      \
    X(MESSAGE_SEAL_REPORT, 35, seal_report)                                                        \
    X(MESSAGE_DRAIN, 36, drain)                                                                    \
    X(MESSAGE_DRAINED, 37, drained)                                                                \
    X(MESSAGE_DISCARD, 38, discard)                                                                \
    X(MESSAGE_DISCARDED, 39, discarded)                                                            \
    X(MESSAGE_OP, 40, op)                                                                          \
    X(MESSAGE_REDIRECT, 41, redirect)                                                              \
    X(MESSAGE_HINTS, 42, hints)                                                                    \
    X(MESSAGE_EVICTED, 43, evicted)                                                                \
    X(MESSAGE_SINGLETS, 44, singlets)                                                              \
    X(MESSAGE_SUSPECT, 45, suspect)                                                                \
    X(MESSAGE_MOVED, 46, moved)                                                                    \
    X(MESSAGE_SOLE, 47, sole)                                                                      \
    X(MESSAGE_USING, 48, using)                                                                    \
    X(MESSAGE_USERS, 49, users)                                                                    \
    X(MESSAGE_KEEPER_STATUS, 50, keeper_status)                                                    \
    X(MESSAGE_REPAIR_OFFER, 50 + SECOND_MEANING, repair_offer)                                     \
    X(MESSAGE_RECORD, 51, record)                                                                  \
    X(MESSAGE_CHECKPOINT, 52, checkpoint)                                                          \
    X(MESSAGE_ACK, 53, ack)                                                                        \
    X(MESSAGE_REPAIR_DONE, 55, repair_done)                                                        \
    X(MESSAGE_RECLAIM, 56, reclaim)                                                                \
    X(MESSAGE_PINNED, 57, pinned)                                                                  \
    X(MESSAGE_UNPIN, 58, unpin)                                                                    \
    X(MESSAGE_LOOKUP, 70, lookup)                                                                  \
    X(MESSAGE_FOUND, 71, found)                                                                    \
    X(MESSAGE_MISSED, 72, missed)                                                                  \
    X(MESSAGE_FORWARD, 73, forward)                                                                \
    X(MESSAGE_AGE, 74, age)                                                                        \
    X(MESSAGE_QUEUE_FULL, 80, queue_full)                                                          \
    X(MESSAGE_WANT_CREDIT, 81, want_credit)                                                        \
    X(MESSAGE_CREDIT, 82, credit)                                                                  \
    X(MESSAGE_CHANGES_QUERY, 90, changes_query)                                                    \
    X(MESSAGE_CHANGES, 91, changes)                                                                \
    X(MESSAGE_MAP_RETIRED, 92, map_retired)                                                        \
    X(MESSAGE_DISK_CHUNKS, 93, disk_chunks)                                                        \
    X(MESSAGE_DISK_REDIRECT, 94, disk_redirect)                                                    \
    X(MESSAGE_DISK_LOOKUP, 95, disk_lookup)                                                        \
    X(MESSAGE_PERMISSION_REQUEST, 100, permission_request)                                         \
    X(MESSAGE_PERMISSION_REPLY, 101, permission_reply)                                             \
    X(MESSAGE_PERMISSION_RECALL, 102, permission_recall)                                           \
    X(MESSAGE_PERMISSION_RECALLED, 103, permission_recalled)                                       \
    X(MESSAGE_PERMISSION_RELEASE, 104, permission_release)

#define MESSAGE_ENUMERATOR(type, number, member) type = (number), TYPE_OF_##member = (number),
#define MESSAGE_MEMBER(type, number, member) struct member##_message member;

enum message_type {
    MESSAGE_MALFORMED = 0, /* what a failed message_decode() leaves */
    MESSAGE_HELLO = 1,
    EACH_MESSAGE_WITH_FIELDS(MESSAGE_ENUMERATOR)

    /* These have no fields. */
    MESSAGE_PING = 4,
    MESSAGE_BYE = 12,            /* the node ends its lease */
    MESSAGE_REPAIR_REQUEST = 54, /* the promoted keeper has gaps, and wants all data */
    MESSAGE_WITHDRAW = 59,       /* the keeper must unpin all of this primary's blocks */

    /* deferctl's commands, which all use `command`. */
    MESSAGE_ADMIN_DRAIN = 36 + SECOND_MEANING,
    MESSAGE_ADMIN_DISCARD = 38 + SECOND_MEANING,
    MESSAGE_STATUS = 60,
    MESSAGE_ATTACH = 61,
    MESSAGE_ADOPT = 62,
    MESSAGE_RELOAD = 65,
    MESSAGE_ACCEPT_STORE = 66,
    MESSAGE_ACCEPT_STATE = 67,
    MESSAGE_CACHE_DROP = 68,
    MESSAGE_CACHE_WARM = 69,
    MESSAGE_MOVE = 105,
    MESSAGE_CANCEL_MOVE = 106,
    MESSAGE_UNFENCE = 107,
};

struct message {
    enum message_type type;
    union {
        struct hello hello;
        struct command_message command;
        EACH_MESSAGE_WITH_FIELDS(MESSAGE_MEMBER)
    };
};
/* clang-format on */

/* A message to send, as in MESSAGE(seal, .stream_id = 1, .replica_id = 2). */
#define MESSAGE(member, ...) (&(struct message){.type = TYPE_OF_##member, .member = {__VA_ARGS__}})

/* The same from a whole struct of the member's type, and for a type that has no fields. */
#define MESSAGE_FROM(member, value) (&(struct message){.type = TYPE_OF_##member, .member = (value)})
#define EMPTY_MESSAGE(empty_type) (&(struct message){.type = (empty_type)})
