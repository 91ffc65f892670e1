#include "logging/replica/primary_state.h"

#include "base/util.h"

struct transition {
    enum primary_state from;
    enum primary_event event;
    enum primary_state to;
};

/* Any other event leaves the state unchanged. So a primary that is opening, closing or recovering
 * may change its keeper meanwhile. */
/* clang-format off */
static const struct transition transitions[] = {
    {PRIMARY_OPENING,     PRIMARY_OPENED,             PRIMARY_RESYNCING},
    {PRIMARY_OPENING,     PRIMARY_OPENED_UNPROTECTED, PRIMARY_UNPROTECTED},
    {PRIMARY_OPENING,     PRIMARY_FINISHED,           PRIMARY_CLOSING},
    {PRIMARY_RESYNCING,   PRIMARY_KEEPER_CONFIRMED,   PRIMARY_REPLICATING},
    {PRIMARY_RESYNCING,   PRIMARY_KEEPER_LOST,        PRIMARY_NO_KEEPER},
    {PRIMARY_RESYNCING,   PRIMARY_FINISHED,           PRIMARY_CLOSING},
    {PRIMARY_REPLICATING, PRIMARY_KEEPER_LOST,        PRIMARY_NO_KEEPER},
    {PRIMARY_REPLICATING, PRIMARY_FINISHED,           PRIMARY_CLOSING},
    {PRIMARY_NO_KEEPER,   PRIMARY_KEEPER_PROPOSED,    PRIMARY_RESYNCING},
    {PRIMARY_NO_KEEPER,   PRIMARY_FINISHED,           PRIMARY_CLOSING},
    {PRIMARY_UNPROTECTED, PRIMARY_FINISHED,           PRIMARY_CLOSING},
};
/* clang-format on */

enum primary_state primary_state_after(enum primary_state state, enum primary_event event)
{
    for (size_t i = 0; i < COUNT_OF(transitions); i++) {
        if (transitions[i].from == state && transitions[i].event == event)
            return transitions[i].to;
    }
    return state;
}
