/*
 * A stream's copy on this node, and the role that the roster gives it.
 */
#pragma once

#include "logging/replica/keeper.h"
#include "logging/replica/repair.h"
#include "logging/replica/repair_source.h"

/* What the copies of one node use. */
struct replicas {
    struct streams *streams;
    struct keeper *keeper;
    const struct conf *conf;
    struct link_pool *links;
    const struct hello *self;
    struct list all;
    struct pool pool, primaries;
};

enum replica_role {
    ROLE_NONE, /* it is sealed, and waits for the server to decide */
    ROLE_PRIMARY,
    ROLE_KEEPER,
    ROLE_REPAIR_SOURCE,
};

struct replica {
    enum replica_role role;
    struct stream *stream;
    struct primary_context *context; /* of its authority; NULL until that has been heard */
    struct primary *primary;         /* NULL unless that is its role */
    uint64_t stream_id;              /* 0 until a roster has named it */
    bool is_named;                   /* by a roster in this session */
    struct list link;

    struct replicas *replicas;
    bool is_intact; /* its RAM has not been lost, or set aside, since it last took a write */
    bool owes_report;
    struct io_task settle;
    struct kept kept;
    struct repair_source repair_source;
    struct repair repair; /* of an owner that is a heir */
};

/* Needs the first five fields. Makes a copy of each stream that the scan has found. */
void replicas_init(struct replicas *replicas);

struct replica *replicas_find(const struct replicas *replicas, uint64_t replica_id);
/* The copy of that stream whose role is owner, or NULL. */
struct replica *replicas_find_primary(const struct replicas *replicas, uint64_t stream_id);

/* Says which authority the copy is from. */
void replica_set_context(struct replica *replica, struct primary_context *context);

/* A session with that authority has begun, and it has sent all of its rosters. The second call
 * drops the copies that none of those names. */
void replicas_begin_session(struct replicas *replicas, const struct primary_context *context);
void replicas_end_sync(struct replicas *replicas, const struct primary_context *context);

/* Takes a donor's link, whose offer names that epoch. Returns false if no heir here has it. */
bool replicas_take_repair_source(struct replicas *replicas, struct link *link, uint64_t epoch);

/* Makes, drops and changes copies so that they agree with the roster. Returns the owner of a stream
 * that this node has just opened, or NULL. The name must outlive the copies. */
struct primary *replicas_follow(struct replicas *replicas, struct primary_context *context,
                                const struct replica_set *replica_set, const char *volume_name);

/* Answers MESSAGE_SEAL, once all of that copy is logged. */
void replicas_seal(struct replicas *replicas, struct primary_context *context,
                   const struct seal_message *seal);

/* Drops the copies whose parity has failed them, as if this node had lost its RAM. */
void replicas_drop_broken(struct replicas *replicas);

/* `last` is as for primary_stop(). */
void replica_drop(struct replica *replica, const struct replica_set *last);

/* Ends a keeper's role, for a process that is stopping. Returns whether all is logged by now. */
bool replica_park(struct replica *replica);
