/* The stream that charon sends. Each answer in it ends the next of the requests that change the view. */
#include <stdlib.h>

#include "keeper/outputs/ipsec/vici.h"
#include "keeper/outputs/ipsec/view.h"

static void answer(struct muckle_ipsec_view *view, unsigned number, struct muckle_bytes message)
{
    if (number % 3 == 0) {
        if (!view->holds_key)
            muckle_ipsec_loading(view, &view->connection.names, false);
        muckle_ipsec_listing(view);
    } else if (number % 3 == 1) {
        muckle_ipsec_listed(view, number % 2 == 1);
        muckle_ipsec_asking(view);
    } else {
        muckle_ipsec_answered(view, muckle_vici_lists(message, "keys", "muckle-site"));
    }
}

static bool has_proven(const struct muckle_ipsec_view *view)
{
    const struct muckle_ipsec_sa *sa;

    MUCKLE_EACH_SA (sa, view)
        if (sa->proof != MUCKLE_SA_UNPROVEN)
            return true;
    return false;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t len)
{
    struct muckle_socket idle = { .fd = -1 };
    struct muckle_vici vici = { .socket = &idle, .expected = MUCKLE_VICI_RESPONSE, .asked = "list-sas" };
    struct muckle_ipsec_view view = { 0 };
    struct muckle_vici_packet packet;
    muckle_error err = { 0 };
    bool came_up = false;

    muckle_put(&vici.in, muckle_bytes_at(data, len));
    for (unsigned answers = 0; muckle_vici_hear(&vici, &packet, &err) == MUCKLE_OK; vici.asked = "list-sas") {
        came_up |= muckle_vici_is(packet.name, "ike-updown") && muckle_vici_says(packet.message, "up", "yes");
        if (packet.type == MUCKLE_VICI_EVENT)
            muckle_ipsec_hear(&view, "site", &packet, 0);
        else
            answer(&view, answers++, packet.message);
        if (view.sa_count > MUCKLE_IPSEC_SAS_MAX || (has_proven(&view) && !came_up))
            abort();
    }
    if (muckle_ipsec_judge(&view, "site", &err) != MUCKLE_OK && strpbrk(err.text, "\r\n\033") != NULL)
        abort();
    muckle_ipsec_view_free(&view);
    muckle_buffer_free(&vici.in);
    return 0;
}
