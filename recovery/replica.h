/* Manages this node's replicas, and gives each the role that its replica set assigns to it. */
#pragma once

#include "logging/replica/gap_repair.h"
#include "logging/replica/keeper.h"
#include "logging/replica/repair_source.h"

/* A node's replicas, and what they share. */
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
    struct primary_context *context; /* of its coordinator; NULL until that is known */
    struct primary *primary;         /* NULL unless that is its role */
    uint64_t stream_id;              /* 0 until a replica set has named it */
    bool is_named;                   /* by a replica set in this session */
    struct list link;

    struct replicas *replicas;
    bool is_intact; /* its data in RAM has not been lost or voided since its last write */
    bool owes_report;
    struct io_task settle;
    struct kept kept;
    struct repair_source repair_source;
    struct repair repair; /* used by a promoted keeper */
};

/* Needs the first five fields. Creates a replica for each stream that the scan has found. */
void replicas_init(struct replicas *replicas);

struct replica *replicas_find(const struct replicas *replicas, uint64_t replica_id);
/* The replica of that stream that has ROLE_PRIMARY, or NULL. */
struct replica *replicas_find_primary(const struct replicas *replicas, uint64_t stream_id);

/* Records which coordinator the replica belongs to. */
void replica_assign_context(struct replica *replica, struct primary_context *context);

/* Call the first when a session with that coordinator begins, and the second when it has sent all
 * of its replica sets. The second drops the replicas that none of those sets names. */
void replicas_begin_session(struct replicas *replicas, const struct primary_context *context);
void replicas_end_sync(struct replicas *replicas, const struct primary_context *context);

/* Takes the link of a repair source whose offer names that epoch. Returns false if no promoted
 * keeper on this node has the epoch. */
bool replicas_take_repair_source(struct replicas *replicas, struct link *link, uint64_t epoch);

/* Creates, drops and changes replicas so that they agree with the replica set. Returns the primary
 * of a stream that this node has just opened, or NULL. The name must outlive the replicas. */
struct primary *replicas_follow(struct replicas *replicas, struct primary_context *context,
                                const struct replica_set *replica_set, const char *volume_name);

/* Handles MESSAGE_SEAL. The seal report is sent when all of the replica is logged. */
void replicas_seal(struct replicas *replicas, struct primary_context *context,
                   const struct seal_message *seal);

/* Drops the replicas that cannot be rebuilt from parity, as if this node had lost its RAM. */
void replicas_drop_broken(struct replicas *replicas);

/* `last` is as for primary_stop(). */
void replica_drop(struct replica *replica, const struct replica_set *last);

/* For shutdown: ends the keeper role, if the replica has it. Returns whether all is logged. */
bool replica_park(struct replica *replica);
