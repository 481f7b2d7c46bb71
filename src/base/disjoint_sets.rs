//! Disjoint sets (union-find), which divide numbered elements into the groups that links connect.

/// A partition of the numbers from zero up to a count. The lowest element of each set is its *root*.
pub(crate) struct DisjointSets {
    /// The parent of each element. A root is its own parent.
    parents: Vec<usize>,
}

impl DisjointSets {
    /// Creates a set of its own for each of `count` elements.
    pub(crate) fn new(count: usize) -> Self {
        Self { parents: (0..count).collect() }
    }

    /// Returns the lowest element of the set that contains `element`.
    pub(crate) fn root(&mut self, mut element: usize) -> usize {
        while self.parents[element] != element {
            self.parents[element] = self.parents[self.parents[element]];
            element = self.parents[element];
        }
        element
    }

    /// Joins the sets of two elements. Returns whether they were different sets.
    pub(crate) fn join(&mut self, a: usize, b: usize) -> bool {
        let (a, b) = (self.root(a), self.root(b));
        self.parents[a.max(b)] = a.min(b);
        a != b
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn linked_elements_have_the_lowest_of_them_as_their_root() {
        let mut sets = DisjointSets::new(6);
        assert_eq!([(5, 4), (1, 3), (3, 5), (4, 1)].map(|(a, b)| sets.join(a, b)), [true, true, true, false]);
        assert_eq!([0, 1, 2, 3, 4, 5].map(|element| sets.root(element)), [0, 1, 2, 1, 1, 1]);
    }
}
