"""Microsoft Teams: an Adaptive Card, posted to a Workflows webhook."""

from packwatch.alerts.receivers.base import Outcome
from packwatch.alerts.receivers.http import TIMEOUT_S, HttpReceiver
from packwatch.alerts.receivers.wording import clip, headline, paragraphs, particulars
from packwatch.health.alert import AlertEvent
from packwatch.store.receiver_queue import Quota

# A message may have 28 KB. Four texts at JSON's worst, six bytes a character, leave room for
# the link and the card around them.
MAX_TEXT_CHARACTERS = 900
MAX_URL_CHARACTERS = 4000

_COLOURS = {"info": "Default", "warning": "Warning", "critical": "Attention"}


class Teams(HttpReceiver):
    interval_s = 1.0
    # Teams takes 25 posts in 300 s. The span is longer by the time that a post may be under way.
    quota = Quota(messages=25, span_s=300 + TIMEOUT_S, kept_for_urgent=10)

    async def send(self, event: AlertEvent) -> Outcome:
        alert = event.data
        colour = "Good" if alert.status == "resolved" else _COLOURS[alert.severity]
        card: dict[str, object] = {
            "type": "AdaptiveCard",
            "version": "1.4",
            "body": [
                _text(headline(alert), weight="Bolder", size="Medium", color=colour),
                *map(_text, paragraphs(alert)),
                _text(particulars(alert), size="Small"),
            ],
        }
        if alert.url and len(alert.url) <= MAX_URL_CHARACTERS:
            card["actions"] = [
                {"type": "Action.OpenUrl", "title": "Open the pack's page", "url": alert.url}
            ]
        attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "content": card}
        return await self.post_json({"type": "message", "attachments": [attachment]})


def _text(text: str, **style: str) -> dict[str, object]:
    """A TextRun, as it reads no Markdown. It does expand `{{DATE(…)}}`, unless braces are apart."""
    inert = clip(
        text.replace("{{", "{\N{ZERO WIDTH SPACE}{\N{ZERO WIDTH SPACE}"), MAX_TEXT_CHARACTERS
    )
    return {"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": inert, **style}]}
