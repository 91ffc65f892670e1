/* A holder's dealings with one authority: its session, and the rosters that come over that. */
#pragma once

#include "recovery/consent.h"
#include "recovery/copy.h"

struct holder;

struct membership {
    struct session session;
    struct hello hello;
    struct consent consent;
    struct owner_context context;
    struct list rosters;   /* that concern this node */
    uint64_t newest_epoch; /* in any roster that this process has seen */

    struct holder *holder;
    struct list link;
};

struct known_roster {
    struct list link;
    struct roster roster;
};

/* Begins to join. It lasts as long as the io. */
struct membership *membership_start(struct holder *holder, const struct conf_authority *authority);

/* Whether this is a server, and the authority may be running at another. */
bool membership_is_optional(const struct membership *membership);

/* Whether the volume is that authority's. */
static inline bool membership_has(const struct membership *membership,
                                  const struct conf_volume *volume)
{
    return conf_authority_index(membership->context.conf, volume) ==
           membership->context.authority.index;
}
