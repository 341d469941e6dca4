package index

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"unique"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// maxFeatures is how many features an activity or an entity keeps: those last set.
const maxFeatures = 256

// A featureSet holds the winning version of each feature, sorted by name. It never changes.
//
// One change can set several features, and each is decided by itself. So a version can win some and lose others. It
// must stay in the topic for as long as it *holds* any feature, and gets its tombstone when it has lost the last.
//
// A set is stored as a list of:
//
//	name (string) | value (double) | version
type featureSet []feature

type feature struct {
	name    unique.Handle[string]
	value   float64 // NaN if the feature was removed. It stays, so that a lower version still loses.
	version change.Version
}

func byName(f feature, name string) int { return strings.Compare(f.name.Value(), name) }

// merge returns the set with one version's values in it. The losers are the versions that no longer hold any feature,
// which may include that one.
func (s featureSet) merge(version change.Version, values entry.Features) (merged featureSet, losers []change.Version) {
	merged = slices.Clone(s)
	// This first gathers each version that may have lost, and at the end leaves out those that still hold something.
	losers = append(losers, version)
	for incoming := range values.All() {
		i, found := slices.BinarySearchFunc(merged, incoming.Name, byName)
		switch {
		case !found:
			added := feature{name: unique.Make(incoming.Name), value: incoming.Value, version: version}
			merged = slices.Insert(merged, i, added)
		case version.Compare(merged[i].version) > 0:
			losers = append(losers, merged[i].version)
			merged[i].value = incoming.Value
			merged[i].version = version
		}
	}
	// The lowest versions go, and not those that came first, or the outcome would depend on the order of arrival.
	for len(merged) > maxFeatures {
		oldest := slices.MinFunc(merged, byVersionThenName)
		losers = append(losers, oldest.version)
		merged = slices.DeleteFunc(merged, func(f feature) bool { return f.name == oldest.name })
	}
	slices.SortFunc(losers, change.Version.Compare)
	losers = slices.Compact(losers)
	return merged, slices.DeleteFunc(losers, merged.holds)
}

func byVersionThenName(a, b feature) int {
	return cmp.Or(a.version.Compare(b.version), byName(a, b.name.Value()))
}

func (s featureSet) holds(version change.Version) bool {
	return slices.ContainsFunc(s, func(f feature) bool { return f.version == version })
}

// versions returns each version that holds a feature, once.
func (s featureSet) versions() []change.Version {
	var versions []change.Version
	for _, f := range s {
		if !slices.Contains(versions, f.version) {
			versions = append(versions, f.version)
		}
	}
	return versions
}

// values returns the features that have not been removed.
func (s featureSet) values() []entry.Feature {
	return s.where(func(f feature) bool { return !math.IsNaN(f.value) })
}

// encodeHeldBy encodes, as [entry.Features], those that one version holds, removed ones too.
func (s featureSet) encodeHeldBy(version change.Version) []byte {
	held := s.where(func(f feature) bool { return f.version == version })
	return entry.AppendFeatures(nil, held)
}

func (s featureSet) where(match func(feature) bool) []entry.Feature {
	var values []entry.Feature
	for _, f := range s {
		if match(f) {
			values = append(values, entry.Feature{Name: f.name.Value(), Value: f.value})
		}
	}
	return values
}

func (s featureSet) append(dst []byte) []byte {
	return avrobin.AppendArray(dst, s, func(dst []byte, f feature) []byte {
		dst = avrobin.AppendString(dst, f.name.Value())
		dst = avrobin.AppendDouble(dst, f.value)
		return f.version.Append(dst)
	})
}

func readFeatureSet(r *avrobin.Reader) (s featureSet) {
	for left := int64(0); r.More(&left); {
		s = append(s, feature{name: unique.Make(r.Text()), value: r.Double(), version: change.ReadVersion(r)})
	}
	return s
}
