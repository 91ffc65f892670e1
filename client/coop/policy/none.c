/* No cooperation: each miss goes to the server, and an evicted block is dropped. */
#include "client/coop/policy/policy.h"

const struct policy policy_none = {0};
