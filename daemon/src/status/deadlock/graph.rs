//! Which nodes of a graph of waits can never go on, in linear time.

/// A waiter, an object or a holder.
#[derive(Clone, Default)]
pub struct Node {
    /// The indexes of the nodes that it waits for. If there are none, it can go on.
    pub needs: Vec<usize>,
    /// Whether all of them must go on before it can, and not just one.
    pub needs_all: bool,
    /// Whether it might go on without them, as after a timeout.
    pub is_unsure: bool,
}

/// Cycles of stuck nodes, no two with a node in common. Each comes with whether it is sure, which
/// means that it stays stuck even if every unsure node goes on. The sure ones come first.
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

/// For each node, whether it is stuck. It lets every node go on whose needs are met, again and again,
/// and those that are left are stuck. With `only_sure`, it also lets every unsure node go on.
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
