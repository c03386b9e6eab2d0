/* How the demo looks: plain ASCII in 80 columns, with bold and colour on a terminal. */
#ifndef MUCKLE_CLI_DEMO_DRAW_H
#define MUCKLE_CLI_DEMO_DRAW_H

#include "lab/exchange.h"
#include "lab/routers.h"

void muckle_demo_draw_network(const struct muckle_lab *lab);
void muckle_demo_draw_heading(const char *heading);
void muckle_demo_draw_messages(const muckle_stage *stage);
/* The fingerprints are alice's and bob's. */
void muckle_demo_draw_outcome(const struct muckle_exchange *x, const char *alice, const char *bob);
void muckle_demo_draw_refusal(const char *impostor, const char *reason);
void muckle_demo_draw_routers(const struct muckle_routers_outcome *outcome, const char *drawn, const char *fetched);

#endif
