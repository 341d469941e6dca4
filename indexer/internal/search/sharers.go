package search

import (
	"math"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/schemas"
)

// sharers returns, for each of the request's objects, the newest candidates that have it, one for each actor.
//
// Each object has a top. Nothing is scored, so all sums are equal and the newest lead.
func (s *search) sharers() (query.Result, error) {
	var wanted objectHashes
	tops := make(map[string]*top, len(s.request.Objects))
	for _, object := range s.request.Objects {
		wanted.add(entry.ObjectHash(object))
		tops[object] = newTop(s.request.Limit, 0)
	}
	err := s.eachCandidate(visitor{
		canSkip: func(*expr.Extent) bool { return false },
		visit: func(candidates expr.Run) {
			for i, row := range candidates.Blob.Rows()[candidates.From:candidates.To] {
				if !wanted.has(row.Object) {
					continue
				}
				activity := candidates.Subject(i)
				_, object := activity.Entry().Subject()
				if t := tops[object]; t != nil {
					s.offer(t, candidate{activity: activity})
				}
			}
		},
	})
	if err != nil {
		return query.Result{}, err
	}
	var hits []query.Hit
	for _, t := range tops {
		hits = t.appendHits(hits)
	}
	slices.SortFunc(hits, s.request.Compare)
	return query.Result{Hits: hits}, nil
}

// objectHashes is a set of the short hashes that a blob's rows have of their objects. It spares the search from
// decoding the activities of other objects.
type objectHashes [(math.MaxUint16 + 1) / 64]uint64

func (h *objectHashes) add(hash uint16) { h[hash/64] |= 1 << (hash % 64) }

func (h *objectHashes) has(hash uint16) bool { return h[hash/64]&(1<<(hash%64)) != 0 }

// A result can have thousands of sharers, and each holds its whole blob in memory. These are the sizes from which a
// sharer is worth copying.
const (
	largeEntryBytes = 1 << 10
	largeBlobBytes  = 8 << 10
)

// shrinkSharer returns a large activity as a copy with only who shared what and when, which is all that a broker reads.
func shrinkSharer(activity expr.Subject) expr.Subject {
	encoded := activity.Entry()
	if len(encoded) <= largeEntryBytes && len(activity.Blob.Data()) <= largeBlobBytes {
		return activity
	}
	fields := encoded.Fields()
	small := entry.NewEntry(&schemas.Activity{
		Actor:  fields.Actor,
		ID:     fields.ID,
		Time:   time.Unix(0, fields.Time),
		Object: fields.Object,
	})
	blob, _ := entry.DecodeBlob(string(small), 1) // The entry has just been encoded.
	return expr.Subject{Origin: activity.Origin, Blob: blob}
}
