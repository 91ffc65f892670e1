/* Serves the members' data links: checks each op, submits it, and sends its reply. */
#pragma once

#include "nbdsrv/coordinator/stream_table.h"
#include "nbdsrv/data/data_pools.h"

/* A client's op, from its OP to its REPLY. */
struct data_request {
    struct data_link *from;
    struct op *op;
    struct server_volume *volume;
    struct admission_client *admitted;
    uint64_t session, id, epoch, deadline_ms;
    struct client_read read;
};

struct data_link {
    struct data_links *links;
    struct member *member;
    struct link *link;
    enum data_link_kind kind;
    uint64_t session; /* rises with each link, so that no reply goes out on a later link */
    struct data_request *receiving;
    uint64_t next_offset;
    size_t skipped_count; /* DATA messages of a refused write that are still to come */
};

struct data_links {
    struct stream_table *table;
    struct page_pool *pages;
    struct data_pools *pools;
    struct data_link *all; /* one of each kind for each member */
};

void data_links_init(struct data_links *links, struct stream_table *table, struct page_pool *pages,
                     struct data_pools *pools);

/* Welcomes or refuses a LINK_DIRECT or LINK_THROUGH. */
void data_links_take_link(struct data_links *links, struct link *link, const struct hello *hello);

/* Closes the member's data links. Ops that the server has not read yet will never run. */
void data_links_close(struct data_links *links, const struct member *member);
