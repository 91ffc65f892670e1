/* NBD and cluster links by hand, for what no library would send. Every call asserts that it worked.
 */
#pragma once

#include "nbd/protocol.h"
#include "tests/system/rig.h"

/* The data and length of a GO for the volume "vol". */
#define GO_VOL "\0\0\0\3vol\0\0", 9

const struct conf_node *raw_node(const char *name);

int raw_dial(const struct address *address);

/* The other side may have hung up, which is its right. */
void raw_put(int descriptor, const void *bytes, size_t length);
struct decoder raw_get(int descriptor, uint8_t *bytes, size_t length);

/* Reads to the end, and closes. */
void raw_expect_hang_up(int descriptor);

/* Connects to the node's `nbd`, up to the first option. */
int raw_greet(const char *node);

/* Returns the type of the last reply. */
uint32_t raw_option(int descriptor, uint32_t option, const void *data, uint32_t length);

/* Connects to "vol", with simple replies. */
int raw_open(const char *node);

/* Returns false if the socket takes no more for now. */
bool raw_request(int descriptor, uint16_t command, uint16_t flags, uint64_t offset,
                 uint32_t length);

/* Reads a simple reply, and returns its error. */
uint32_t raw_reply(int descriptor);
