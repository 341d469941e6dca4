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

// A featureSet holds the winning version of each feature, by name. It never changes.
type featureSet []feature

type feature struct {
	name    unique.Handle[string]
	value   float64 // NaN if the feature was removed.
	version change.Version
}

func byName(f feature, name string) int { return strings.Compare(f.name.Value(), name) }

// merge returns the set with one version's values in it, and the versions that
// no longer hold any feature, which may include that one.
func (s featureSet) merge(version change.Version, values entry.Features) (_ featureSet, lost []change.Version) {
	merged := slices.Clone(s)
	lost = append(lost, version)
	for v := range values.All() {
		i, found := slices.BinarySearchFunc(merged, v.Name, byName)
		switch {
		case !found:
			merged = slices.Insert(merged, i, feature{unique.Make(v.Name), v.Value, version})
		case version.Compare(merged[i].version) > 0:
			lost = append(lost, merged[i].version)
			merged[i].value = v.Value
			merged[i].version = version
		}
	}
	for len(merged) > maxFeatures {
		oldest := slices.MinFunc(merged, func(a, b feature) int {
			return cmp.Or(a.version.Compare(b.version), byName(a, b.name.Value()))
		})
		lost = append(lost, oldest.version)
		merged = slices.DeleteFunc(merged, func(f feature) bool { return f.name == oldest.name })
	}
	slices.SortFunc(lost, change.Version.Compare)
	return merged, slices.DeleteFunc(slices.Compact(lost), merged.holds)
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

// valuesOf returns the features that one version holds, removed ones too.
func (s featureSet) valuesOf(version change.Version) []entry.Feature {
	return s.where(func(f feature) bool { return f.version == version })
}

func (s featureSet) where(keep func(feature) bool) []entry.Feature {
	var values []entry.Feature
	for _, f := range s {
		if keep(f) {
			values = append(values, entry.Feature{Name: f.name.Value(), Value: f.value})
		}
	}
	return values
}

func (s featureSet) append(dst []byte) []byte {
	return avrobin.AppendArray(dst, s, func(dst []byte, f feature) []byte {
		return f.version.Append(avrobin.AppendDouble(avrobin.AppendString(dst, f.name.Value()), f.value))
	})
}

func readFeatureSet(r *avrobin.Reader) (s featureSet) {
	for left := int64(0); r.More(&left); {
		s = append(s, feature{unique.Make(r.Text()), r.Double(), change.ReadVersion(r)})
	}
	return s
}
