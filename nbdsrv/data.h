/* The members' data links: checks each op, passes it on, and sends its reply. */
#pragma once

#include "nbdsrv/registry.h"

enum {
    /* Spare, for each of the two kinds of link. They share nothing, so that ops which wait for a
     * hand-over can never keep out the destage that it needs. */
    DATA_OPS_MAX = 512,
    DATA_PAGES_MAX = 3584,
};

/* What all volumes of a server share, by the kind of link. */
struct data_pools {
    struct op_pool ops[DATA_LINK_KINDS];
    struct admission_pool admissions[DATA_LINK_KINDS];
    struct pool requests;
};

struct data_link {
    struct data_links *links;
    struct member *member;
    struct link *link;
    enum data_link_kind kind;
    uint64_t session; /* rises with each link, so that a reply finds no later one */
    struct data_request *receiving;
    uint64_t next_offset;
    size_t skipped_count; /* DATA messages of a refused write that are still to come */
};

struct data_links {
    struct registry *registry;
    struct page_pool *pages;
    struct data_pools *pools;
    struct data_link *all; /* one of each kind for each number */
};

void data_pools_init(struct data_pools *pools, struct io *io, const struct conf *conf);

/* The most that those can hold at a time. */
struct op_load data_pools_capacity(const struct conf *conf);

void data_links_init(struct data_links *links, struct registry *registry, struct page_pool *pages,
                     struct data_pools *pools);

/* Welcomes or refuses a LINK_DIRECT or LINK_THROUGH. */
void data_links_visit(struct data_links *links, struct link *link, const struct hello *hello);

/* What the member has sent and the server has not read will never run. */
void data_links_close(struct data_links *links, const struct member *member);
