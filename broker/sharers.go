package broker

import (
	"context"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/query"
)

// maxSharers is how many others an item lists.
const maxSharers = 20

// dedupedObject returns a hit's object if the model shows each object once, and otherwise "".
func (p *page) dedupedObject(hit query.Hit) string {
	if !p.query.Model.Dedupe {
		return ""
	}
	_, object := hit.Entry.Subject()
	return object
}

// addWithSharers adds hits, each with who else has shared its object within the given times.
//
// That takes a second search, because a node can't tell from its own scores which objects will make the page.
func (p *page) addWithSharers(ctx context.Context, hits []query.Hit, since int64, before entry.Position) error {
	items := p.add(hits)
	var objects []string
	byObject := make(map[string]*item)
	for i := range items {
		if object := p.dedupedObject(items[i].hit); object != "" {
			objects = append(objects, object)
			byObject[object] = &items[i]
		}
	}
	if len(objects) == 0 {
		return nil
	}
	ask := *p.query
	ask.Order = query.Sharers
	ask.Objects = objects
	ask.Since = since
	ask.Before = before
	ask.Limit = maxSharers + 1 // One of them may be the item's own actor.
	ask.Seen = nil
	ask.Explain = false
	result, err := p.index.Search(ctx, &ask)
	for _, hit := range result.Hits {
		key, object := hit.Entry.Subject()
		sharer, _ := key.Split()
		byObject[object].addSharer(sharer)
	}
	p.partial = p.partial || !result.Missing.Empty()
	return err
}

func (it *item) addSharer(sharer string) {
	actor, _ := it.hit.Key.Split()
	if sharer != actor && len(it.sharers) < maxSharers {
		it.sharers = append(it.sharers, sharer)
	}
}
