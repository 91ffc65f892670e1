/* The members' data links: checks each op, passes it on, and sends its reply. */
#pragma once

#include "base/budget.h"
#include "nbdsrv/registry.h"

enum {
    /* For each of the two kinds of link. They share nothing, so that ops which wait for a hand-over
     * can never keep out the destage that it needs. */
    DATA_OPS_MAX = 512,
    DATA_PAGES_MAX = 2560,
};

/* A server has one for its own authority, and one for all those on Ceph. */
struct data_pools {
    struct op_pool ops[2];    /* for direct links, and for through links */
    struct budget budgets[2]; /* so that an image that hangs holds no other up */
    struct pool requests;
};

/* What one authority has of such a pool. */
struct data_share {
    struct budget *budget;
    struct op_load held;
    struct list line; /* links that wait for it to shrink */
};

struct data_link {
    struct data_links *links;
    struct member *member;
    struct link *link;
    struct op_pool *ops;
    struct data_share *share;
    struct list in_line;
    struct io_task resume;
    bool is_through;
    uint64_t session; /* rises with each link, so that a reply finds no later one */
    struct data_request *receiving;
    uint64_t next_offset;
    size_t read_ops, read_pages; /* until they are sent */
};

struct data_links {
    struct registry *registry;
    struct page_pool *pages;
    struct data_pools *pools;
    struct data_share shares[2];
    struct data_link *all; /* two for each number */
};

void data_pools_init(struct data_pools *pools, struct io *io, size_t authority_count);

/* The most that such pools can hold at a time. */
struct op_load data_pools_capacity(size_t authority_count);

void data_links_init(struct data_links *links, struct registry *registry, struct page_pool *pages,
                     struct data_pools *pools);

/* Welcomes or refuses a LINK_DIRECT or LINK_THROUGH. */
void data_links_visit(struct data_links *links, struct link *link, const struct hello *hello);

/* What the member has sent and the server has not read will never run. */
void data_links_close(struct data_links *links, const struct member *member);
