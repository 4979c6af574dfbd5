//! Which nodes of a graph of waits can never go on, in linear time.

/// A waiter, an object or a holder.
#[derive(Clone, Default)]
pub struct Node {
    /// What it waits for. With none it can go on.
    pub needs: Vec<usize>,
    /// Whether all of them must go on before it can, and not just one.
    pub needs_all: bool,
    /// Whether it might go on without them, as after a timeout.
    pub is_unsure: bool,
}

/// Cycles with no node in common, each with whether it is sure. The sure ones come first.
pub fn cycles(nodes: &[Node]) -> Vec<(Vec<usize>, bool)> {
    let (mut found, mut visited) = (Vec::new(), vec![false; nodes.len()]);
    for is_sure in [true, false] {
        let stuck = stuck(nodes, is_sure);
        for start in (0..nodes.len()).filter(|&node| stuck[node]) {
            let (mut path, mut next) = (Vec::new(), Some(start));
            while let Some(node) = next.filter(|&node| !visited[node]) {
                visited[node] = true;
                path.push(node);
                next = nodes[node].needs.iter().copied().find(|&need| stuck[need]);
            }
            if let Some(first) = path.iter().position(|&node| Some(node) == next) {
                found.push((path.split_off(first), is_sure));
            }
        }
    }
    found
}

/// What is left once all that can go on has. With `only_sure`, all that might go on has too.
fn stuck(nodes: &[Node], only_sure: bool) -> Vec<bool> {
    let (mut missing, mut needed_by) = (Vec::new(), vec![Vec::new(); nodes.len()]);
    for (index, node) in nodes.iter().enumerate() {
        node.needs.iter().for_each(|&need| needed_by[need].push(index));
        missing.push(match node.needs.len() {
            _ if only_sure && node.is_unsure => 0,
            all if node.needs_all => all,
            any => any.min(1),
        });
    }
    let mut going: Vec<_> = (0..nodes.len()).filter(|&node| missing[node] == 0).collect();
    while let Some(node) = going.pop() {
        for &other in &needed_by[node] {
            if missing[other] == 1 {
                going.push(other);
            }
            missing[other] = missing[other].saturating_sub(1);
        }
    }
    missing.into_iter().map(|count| count != 0).collect()
}
