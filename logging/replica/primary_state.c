#include "logging/replica/primary_state.h"

#include "base/util.h"

struct transition {
    enum owner_state from;
    enum owner_event event;
    enum owner_state to;
};

/* Any other event leaves the state as it is. So an owner that is opening, closing or recovering may
 * change its keeper meanwhile. */
/* clang-format off */
static const struct transition transitions[] = {
    {OWNER_OPENING,     OWNER_OPENED,             OWNER_RESYNCING},
    {OWNER_OPENING,     OWNER_OPENED_UNPROTECTED, OWNER_UNPROTECTED},
    {OWNER_OPENING,     OWNER_FINISHED,           OWNER_CLOSING},
    {OWNER_RESYNCING,   OWNER_KEEPER_CONFIRMED,   OWNER_REPLICATING},
    {OWNER_RESYNCING,   OWNER_KEEPER_LOST,        OWNER_NO_KEEPER},
    {OWNER_RESYNCING,   OWNER_FINISHED,           OWNER_CLOSING},
    {OWNER_REPLICATING, OWNER_KEEPER_LOST,        OWNER_NO_KEEPER},
    {OWNER_REPLICATING, OWNER_FINISHED,           OWNER_CLOSING},
    {OWNER_NO_KEEPER,   OWNER_KEEPER_PROPOSED,    OWNER_RESYNCING},
    {OWNER_NO_KEEPER,   OWNER_FINISHED,           OWNER_CLOSING},
    {OWNER_UNPROTECTED, OWNER_FINISHED,           OWNER_CLOSING},
};
/* clang-format on */

enum owner_state owner_state_after(enum owner_state state, enum owner_event event)
{
    for (size_t i = 0; i < COUNT_OF(transitions); i++) {
        if (transitions[i].from == state && transitions[i].event == event)
            return transitions[i].to;
    }
    return state;
}
